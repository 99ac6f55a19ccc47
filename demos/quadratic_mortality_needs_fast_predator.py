"""Sun et al.: no pattern with the printed epsilon = 0.15, and stripes with a faster predator.

Run `python demos/quadratic_mortality_needs_fast_predator.py`. The pictures go to
runs/quadratic-mortality.
"""

from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path | str = "runs/quadratic-mortality") -> dict[str, float]:
    """The least epsilon that gives a pattern, and the prey's spread on either side of it."""
    model = ft.load_model("quadratic-mortality").with_parameters(delta=1)
    (onset,) = ft.threshold(model, "epsilon", (0.1, 20))
    print(f"A pattern needs epsilon > {onset.value:.4g}.")
    side, mesh_size, until = (60, 8, 400) if small else (200, 5, 2000)
    numbers = {"onset": onset.value}
    for name, epsilon in (("printed", 0.15), ("faster", 15)):
        run = ft.simulate(
            model.with_parameters(epsilon=epsilon),
            f"rectangle:{side}x{side}",
            degree=4,
            mesh_size=mesh_size,
            until=until,
            method="rkc",
        )
        run.plot(Path(out, f"{name}.png"))
        print(f"epsilon = {epsilon}: {run.pattern}")
        numbers[name] = run.species["u"].std
    return numbers


if __name__ == "__main__":
    main()
