"""Leslie-Gower's cold spots persist where linear theory says that there is no pattern.

The onset is subcritical: spots and stripes branch off backwards, and turn stable just past a fold.
Between there and the onset, the history decides whether the prey is uniform or patterned.

Run `python demos/leslie_gower_hysteresis.py`. The picture goes to runs/leslie-gower-hysteresis.
"""

from math import sqrt
from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path | str = "runs/leslie-gower-hysteresis") -> dict[str, float]:
    """The value of d11 at which spots appear, and the one at which they collapse."""
    model, ends = ft.load_model("leslie-gower:cold-spots"), (0.58 if small else 0.54, 0.74)
    wavelength = ft.amplitude(model, "d11", ends).wavelength

    # The smallest rectangle that fits both stripes and hexagons of the critical wavelength.
    domain = f"rectangle:{wavelength}x{wavelength / sqrt(3)}"
    cells, step = (4, 0.2) if small else (8, 0.05)
    options = {"degree": 4, "mesh_size": wavelength / cells, "step": step, "switch": 2}
    diagram = ft.continue_branches(model, "d11", ends, domain, **options).finish()
    print(diagram)
    if not small:
        diagram.plot(Path(out, "diagram.png"))

    stable = [point for point in diagram.special if not point.unstable]
    return {
        "onset": max(point.value for point in stable if point.branch == 0),
        "collapse": max(point.value for point in stable if point.branch > 0),
    }


if __name__ == "__main__":
    print("Spots appear at d11 = {onset:.4f}, and persist up to {collapse:.4f}.".format(**main()))
