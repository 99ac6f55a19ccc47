"""An invasion front, as an HTML report, a GIF and a PDF.

Run `python demos/report_and_animation.py`, and open runs/invasion/report.html.
"""

from pathlib import Path

import numpy as np

import femturing as ft

LAKE = Path(__file__).resolve().parents[1] / "meshes" / "lake.geo"


def main(small: bool = False, out: Path | str = "runs/invasion") -> float:
    """The area, or on a line the length, that the invader gains in unit time at the end."""
    model = ft.Model(
        ["u"],
        parameters={"allee": 0.2},
        reaction={"u": "u*(1 - u)*(u - allee)"},
        diffusion={"u": 1},
        initial={"u": "1/(1 + exp(x - 10))"},
        name="invasion",
        description="A population with a strong Allee effect spreads from the west.",
    )
    domain = ft.load_domain("interval:60" if small else LAKE, mesh_size=1.5, degree=4)
    run = ft.simulate(
        model, domain, degree=4, until=60, snapshots=4 if small else 40, out=out, overwrite=True
    )
    ft.report(run)
    run.animate(Path(out, "invasion.gif"))
    run.plot(Path(out, "invasion.pdf"))

    before, after = np.interp([50, 60], run.series["t"], run.series["u_mean"])
    return float(domain.measure * (after - before) / 10)


if __name__ == "__main__":
    print(f"The invader gains {main():.3g} units of area in unit time.")
