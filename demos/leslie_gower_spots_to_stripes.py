"""Wei, Wang and Yuan: as the prey diffuses more slowly, cold spots give way to stripes.

Run `python demos/leslie_gower_spots_to_stripes.py`. The pictures go to runs/leslie-gower.
"""

from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path | str = "runs/leslie-gower") -> dict[float, ft.Run]:
    """A run for each value of the prey's diffusion coefficient d11."""
    model = ft.load_model("leslie-gower")
    print(ft.threshold(model, "d11", (0.01, 1)))
    side, mesh_size, until = (90, 12, 10000) if small else (200, 5, 30000)
    runs = {}
    for d11 in (0.55,) if small else (0.55, 0.2, 0.05):
        run = runs[d11] = ft.simulate(
            model.with_parameters(d11=d11),
            f"rectangle:{side}x{side}",
            degree=4,
            mesh_size=mesh_size,
            until=until,
            method="rkc",
        )
        run.plot(Path(out, f"d11-{d11}.png"))
        print(f"d11 = {d11}: {run.pattern}")
    return runs


if __name__ == "__main__":
    main()
