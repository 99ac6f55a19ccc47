"""The first patterned branch of a cross-diffusion model on a lake, through its folds.

Hot spots of predators are stable well below the Turing onset, where linear theory sees none.

Run `python demos/cross_diffusion_branch_on_a_lake.py`. The picture goes to runs/lake-branch.
"""

from pathlib import Path

import femturing as ft

LAKE = Path(__file__).resolve().parents[1] / "meshes" / "lake.geo"


def main(small: bool = False, out: Path | str = "runs/lake-branch") -> dict[str, float]:
    """The value of c3 at the lake's onset, and the least one found with a stable pattern."""
    model = ft.load_model("cross-diffusion:hot-spots")
    degree, mesh_size, max_points = (1, 0.5, 18) if small else (2, 1, 70)
    lake = ft.load_domain(LAKE, scale=0.25, mesh_size=mesh_size, degree=degree)
    options = {"degree": degree, "step": 0.1, "max_points": max_points}
    diagram = ft.continue_branches(model, "c3", (3, 7), lake, **options).finish()
    print(diagram)
    diagram.plot(Path(out, "diagram.png"), species="v")

    branch = diagram.branches[1]
    return {
        "onset": branch.origin.value,
        "least": min(point.value for point in branch.points if point.stable),
    }


if __name__ == "__main__":
    print("The onset is at c3 = {onset:.3f}; a pattern is stable at {least:.3f}.".format(**main()))
