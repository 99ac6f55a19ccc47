"""With the values of Shao et al.'s Fig. 5, a pattern grows and then both species die out.

Run `python demos/cross_diffusion_extinction.py`.
"""

from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path = Path("runs/extinction")) -> dict[str, float]:
    """Return the onset in c3, and the predator's highest density: ever, and at the end."""
    model = ft.load_model("cross-diffusion:as-printed")
    onset = ft.threshold(model, "c3", (1, 400))[0].value
    print(f"Patterns grow above c3 = {onset:.4f}; the paper takes {model.parameters['c3']:g}.")

    # The predator's peaks are narrow, so the square is small and the mesh is fine.
    domain, mesh_size = "rectangle:16x16", 2 if small else 0.8
    early = ft.simulate(model, domain, degree=4, mesh_size=mesh_size, until=50, method="auto")
    early.plot(out / "t-50.png")
    late = ft.simulate(model, initial=early, until=100, method="auto")
    print(f"At t = 50: {early.pattern}. At t = 150: {late.pattern}.")
    peak = max(run.series["v_max"].max() for run in (early, late))
    return {"onset": onset, "peak": float(peak), "final": late.species["v"].max}


if __name__ == "__main__":
    main()
