"""How femturing's time, memory and iteration counts change with size, ranks and model.

python benchmarks/scaling.py [ranks|size|million|startup|chemotaxis|iterations ...]
"""

import sys
import tempfile
from pathlib import Path

from processes import measure_ours

HEADLINE = {"model": "leslie-gower:mixed", "mesh_size": 1}
CHEMOTAXIS = """species = ["u", "v"]
reaction = { u = "u*(1 - u)", v = "u - v" }
diffusion = { u = { u = 0.25, v = "-%s" }, v = 1 }
"""


def square(vertices: float) -> str:
    side = round(vertices**0.5) - 1
    return f"rectangle:{side}x{side}"


def ranks() -> None:
    one, two = (min(measure_ours(n, **HEADLINE)["solve"] for _ in range(2)) for n in (1, 2))
    print(f"One rank {one:.2f} s, two ranks {two:.2f} s: {one / two:.2f} times faster")


def size() -> None:
    small, large = (measure_ours(**HEADLINE, domain=square(n), until=2000) for n in (4e4, 4e5))
    for key, unit in (("solve", "s"), ("memory", "MB")):
        print(
            f"{small['vertices']:,} to {large['vertices']:,} vertices: {small[key]:.3g} to "
            f"{large[key]:.3g} {unit}, {large[key] / small[key]:.1f} times"
        )


def million() -> None:
    ran = measure_ours(**HEADLINE, domain=square(1e6), until=1000)
    print(
        f"{ran['vertices']:,} vertices to t = 1000: {ran['startup']:.0f} s to start, "
        f"{ran['solve']:.0f} s for {ran['steps']} steps, {ran['memory']:.0f} MB"
    )


def startup() -> None:
    seconds = min(measure_ours(**HEADLINE, until=0)["startup"] for _ in range(2))
    print(f"From the first import to the first step: {seconds:.2f} s")


def chemotaxis() -> None:
    """Beside the model with the same linearisation, whose cross-diffusion is constant."""
    with tempfile.TemporaryDirectory() as folder:
        costs = []
        for coefficient in ("2.6*u", "2.6"):
            path = Path(folder) / "model.toml"
            path.write_text(CHEMOTAXIS % coefficient)
            options = {"model": str(path), "domain": "rectangle:40x40", "mesh_size": 0.2}
            costs.append(measure_ours(**options, until=25)["solve"])
    print(
        f"Chemotaxis {costs[0]:.2f} s, constant {costs[1]:.2f} s: {costs[0] / costs[1]:.2f} times"
    )


def iterations() -> None:
    """Counts only, so ranks may outnumber cores."""
    print(
        "| Mesh size | Vertices | Ranks | Steps | Newton | GMRES per Newton |\n" + "|---" * 6 + "|"
    )
    start = {"u": "0.35 + 0.1*cos(4*pi*x/100)*cos(3*pi*y/100)"}
    options = {"model": HEADLINE["model"], "domain": "rectangle:100x100", "initial": start}
    for mesh_size, count in ((2, 1), (1, 1), (0.5, 1), (0.25, 1), (1, 2), (1, 4), (1, 8)):
        ran = measure_ours(count, **options, mesh_size=mesh_size, until=100)
        print(
            f"| {mesh_size} | {ran['vertices']:,} | {count} | {ran['steps']} | {ran['newton']} | "
            f"{ran['linear'] / ran['newton']:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    studies = {f.__name__: f for f in (ranks, size, million, startup, chemotaxis, iterations)}
    for name in sys.argv[1:] or studies:
        studies[name]()
