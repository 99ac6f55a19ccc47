"""Cai et al.'s three patterns, predicted by the amplitude equations and then simulated.

Run `python demos/weak_allee_spots_and_stripes.py`.
"""

from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path = Path("runs/weak-allee")) -> dict[str, dict[str, float]]:
    """Return, for each preset, the quadratic coefficient h and the prey's mean."""
    domain, until = ("rectangle:7x7", 300) if small else ("rectangle:25x25", 3000)
    numbers = {}
    for preset in ("hot-spots",) if small else ("hot-spots", "stripes", "cold-spots"):
        model = ft.load_model(f"weak-allee:{preset}")
        onset = ft.amplitude(model, "d1", (0.001, 0.1))
        run = ft.simulate(model, domain, degree=4, mesh_size=1, until=until, method="auto")
        run.plot(out / f"{preset}.png")
        print(f"h = {onset.h:+.4f} predicts {onset.pattern}. The run gives {run.pattern}.")
        numbers[preset] = {"h": onset.h, "mean": run.species["u"].mean}
    return numbers


if __name__ == "__main__":
    main()
