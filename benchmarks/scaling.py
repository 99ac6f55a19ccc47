"""How femturing's time, memory and iteration counts change with the size and the ranks.

python benchmarks/scaling.py [ranks|size|iterations|million ...] [--side LENGTH] [--results FILE]

report.py makes the tables.
"""

import argparse
import tempfile
from pathlib import Path

import results
from processes import measure_ours

MODEL = "leslie-gower:mixed"
PAIRS = 9
MESH_SIZES = {1: 1, 4: 8}  # by degree


def square(nodes: float, degree: int = 1) -> dict:
    side = round((nodes**0.5 - 1) / degree) * MESH_SIZES[degree]
    place = {"domain": f"rectangle:{side}x{side}", "mesh_size": MESH_SIZES[degree]}
    return place | {"model": MODEL, "degree": degree}


def ranks(options: argparse.Namespace) -> list[dict]:
    """A whole run with its 50 snapshots stored, on one rank and then on two."""
    run = square((options.side + 1) ** 2) | {"snapshots": 50, "overwrite": True}
    with tempfile.TemporaryDirectory() as folder:
        return [
            {"nodes": (options.side + 1) ** 2}
            | {
                key: measure_ours(n, **run, out=folder)["solve"]
                for key, n in (("one", 1), ("two", 2))
            }
            for _ in range(options.pairs)
        ]


def size(_: argparse.Namespace) -> list[dict]:
    return [
        {"degree": degree} | measure_ours(**square(nodes, degree), until=1000)
        for degree in MESH_SIZES
        for nodes in (4e4, 4e5)
    ]


def million(_: argparse.Namespace) -> list[dict]:
    return [{"degree": 1} | measure_ours(**square(1e6), until=1000)]


def iterations(_: argparse.Namespace) -> list[dict]:
    """Counts only, so ranks may outnumber cores."""
    start = {"u": "0.35 + 0.1*cos(4*pi*x/100)*cos(3*pi*y/100)"}
    square, disk = "rectangle:96x96", "disk:54"
    rows = [(square, 1, size, 1) for size in (2, 1, 0.5, 0.25)]
    rows += [(square, degree, degree, 1) for degree in (2, 4, 8)]
    rows += [(disk, degree, 1.2 * degree, 1) for degree in (1, 2, 4)]
    rows += [(square, 1, 1, count) for count in (2, 4, 8)] + [(disk, 4, 4.8, 4)]
    keys = ("domain", "degree", "mesh_size", "ranks")
    runs = [dict(zip(keys, row, strict=True)) for row in rows]
    return [run | measure_ours(**run, model=MODEL, initial=start, until=100) for run in runs]


def main() -> None:
    studies = {study.__name__: study for study in (ranks, size, iterations, million)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("studies", nargs="*", choices=[*studies, []])
    parser.add_argument("--side", type=int, default=300, help="so that one rank takes over 10 s")
    parser.add_argument("--pairs", type=int, default=PAIRS)
    parser.add_argument("--results", type=Path, default=results.DEFAULT)
    options = parser.parse_args()
    for name in options.studies or studies:
        runs = studies[name](options)
        results.record(options.results, "scaling", name, {"runs": runs})
        print(f"{name}:", *runs, sep="\n    ", flush=True)


if __name__ == "__main__":
    main()
