"""The hexagon and stripe branches of the weak Allee model, against the amplitude equations.

Run `python demos/weak_allee_hexagon_and_stripe_branches.py`. The picture goes to
runs/weak-allee-branches.
"""

from math import sqrt
from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path | str = "runs/weak-allee-branches") -> dict[str, float]:
    """The value of d1 at the fold where hexagons appear: predicted, and found by continuation."""
    model, ends = ft.load_model("weak-allee:hot-spots"), (0.03 if small else 0.018, 0.036)
    theory = ft.amplitude(model, "d1", ends)
    wavelength = theory.wavelength

    # The smallest rectangle that fits both stripes and hexagons of the critical wavelength.
    domain = f"rectangle:{wavelength}x{wavelength / sqrt(3)}"
    cells, step = (4, 0.2) if small else (8, 0.05)
    options = {"degree": 4, "mesh_size": wavelength / cells, "step": step, "switch": 2}
    diagram = ft.continue_branches(model, "d1", ends, domain, **options).finish()
    print(diagram)
    if not small:
        diagram.plot(Path(out, "diagram.png"))

    folds = [point.value for point in diagram.special if point.kind == "fold"]
    return {"onset": theory.critical, "predicted": theory.limits[0], "found": max(folds)}


if __name__ == "__main__":
    print("Hexagons appear at d1 = {found:.5f}; predicted: {predicted:.5f}.".format(**main()))
