"""Time 50 points of a patterned branch, with their stability, at an error of 1%.

python benchmarks/continuation.py [--release CHECKOUT] [--repeats 3] [--json]

The branch is the first that leaves the uniform state, from its onset to the end of the range. Below
that range, the release's triangles turn onto another branch. The errors are those of the special
points and the last point, against a converged diagram: of the parameter's value, and of the state,
as a share of the pattern's standard deviation. Each version of femturing has the cheapest mesh and
degree that keep both within 1%, and the release also runs at its default degree of 1. `--ours`,
`--theirs` and `--linear` try others.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

MODEL, VARY, RANGE, SIDE = "weak-allee", "d1", (0.0105, 0.05), 4.0
STEP = 0.025  # gives 50 points
MOST_POINTS = 100
SAMPLES = 61  # along a side, at which states are compared
TOLERANCE = 0.01
# Cells along a side, and the degree.
REFERENCE, OURS, THEIRS, LINEAR = (8, 7), (4, 6), (13, 2), (76, 1)
HERE = Path(__file__).resolve().parents[1]

type Result = dict[str, Any]


def follow(cells: int, degree: int) -> Result:
    """With whichever femturing this process imports. Times are of the processor."""
    import femturing as ft

    begin = ft.continue_branches  # Importing is not timed.
    start = onset = time.process_time()
    steps = begin(
        MODEL,
        VARY,
        RANGE,
        f"rectangle:{SIDE}x{SIDE}",
        mesh_size=SIDE / cells,
        degree=degree,
        step=STEP,
    )
    points = []
    for point in steps:
        end = time.process_time()
        if point.branch == 0:
            onset = end
            continue
        points.append(point)
        if math.isclose(point.value, RANGE[0]) or len(points) == MOST_POINTS:
            break
    special = [each for each in points[:-1] if each.kind != "regular"] + points[-1:]
    states = [sampled(steps.diagram.fields(each)) for each in special]
    return {
        "cells": cells,
        "degree": degree,
        "points": sum(each.kind == "regular" for each in points),
        "seconds": end - onset,
        "seconds_in_all": end - start,
        "special": [
            {"kind": each.kind, "value": each.value, "state": state}
            for each, state in zip(special, states, strict=True)
            for _ in range(each.multiplicity or 1)  # A mesh may split a double point.
        ],
    }


def sampled(fields: dict[str, Any]) -> list[Any]:
    """Each species on a grid that has the square's symmetry."""
    from dolfinx import geometry

    line = (np.arange(SAMPLES) + 0.5) * SIDE / SAMPLES
    places = np.stack(np.meshgrid(line, line, [0.0]), axis=-1).reshape(-1, 3)
    mesh = next(iter(fields.values())).function_space.mesh
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2, padding=1e-9), places)
    inside = geometry.compute_colliding_cells(mesh, near, places)
    cells = inside.array[inside.offsets[:-1]]
    return [each.eval(places, cells).reshape(SAMPLES, -1).tolist() for each in fields.values()]


def in_subprocess(checkout: Path, setting: tuple[int, int]) -> Result:
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-P", __file__, "--follow", *map(str, setting)],
        env=os.environ | threads | {"PYTHONPATH": str(checkout.resolve())},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return dict(json.loads(done.stdout.splitlines()[-1]))


def errors(special: list[Result], reference: list[Result]) -> tuple[float, float]:
    """The largest of a value and of a state. They are infinite if the points are not the same."""
    if [each["kind"] for each in special] != [each["kind"] for each in reference]:
        return math.inf, math.inf
    pairs = list(zip(special, reference, strict=True))
    return (
        max(abs(one["value"] / true["value"] - 1) for one, true in pairs),
        max(state_error(np.array(one["state"]), np.array(true["state"])) for one, true in pairs),
    )


def state_error(state: np.ndarray, true: np.ndarray) -> float:
    """Of the worse species, in the nearest mirror image."""
    images = (np.rot90(each, n, (1, 2)) for each in (state, state.mT) for n in range(4))
    squares = (((each - true) ** 2).mean(axis=(1, 2)) / true.var(axis=(1, 2)) for each in images)
    return math.sqrt(min(each.max() for each in squares))


def summary(runs: list[Result], reference: Result) -> Result:
    """With the least of each time, which also leaves out compiling."""
    value, state = errors(runs[0]["special"], reference["special"])
    return runs[0] | {
        "special": len(runs[0]["special"]) - 1,
        "value_error": value,
        "state_error": state,
        "accurate": max(value, state) <= TOLERANCE,
        **{key: min(each[key] for each in runs) for key in ("seconds", "seconds_in_all")},
    }


def report(results: Result) -> None:
    print("Version  Cells  Degree  Points  Crossings  Values  States  Pattern   In all")
    for name in ("ours", "release", "linear"):
        if row := results.get(name):
            print(
                f"{name:7}  {row['cells']:5}  {row['degree']:6}  {row['points']:6}  "
                f"{row['special']:9}  {row['value_error']:6.2%}  {row['state_error']:6.2%}  "
                f"{row['seconds']:5.2f} s  {row['seconds_in_all']:5.2f} s"
                + ("" if row["accurate"] else f"  (not within {TOLERANCE:.0%})")
            )
    for name, what in (("release", "the release's best"), ("linear", "its degree 1")):
        if row := results.get(name):
            own, whole = (row[key] / results["ours"][key] for key in ("seconds", "seconds_in_all"))
            print(
                f"The patterned branch is {own:.1f} times as fast as with {what}. With the set-up "
                f"and the uniform branch, the ratio is {whole:.1f}."
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    setting: Result = {"type": int, "nargs": 2, "metavar": ("CELLS", "DEGREE")}
    parser.add_argument("--release", type=Path, help="a checkout of the release to compare with")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--ours", default=OURS, **setting)
    parser.add_argument("--theirs", default=THEIRS, **setting)
    parser.add_argument("--linear", default=LINEAR, **setting)
    parser.add_argument("--follow", help=argparse.SUPPRESS, **setting)
    options = parser.parse_args()
    if options.follow:
        print(json.dumps(follow(*options.follow)))
        return
    versions = {"ours": (HERE, options.ours)}
    if options.release:
        if not (options.release / "femturing").is_dir():
            parser.error(f"{options.release} is not a checkout of femturing.")
        versions["release"] = options.release, options.theirs
        versions["linear"] = options.release, options.linear

    reference = in_subprocess(HERE, REFERENCE)
    # In turns, since the machine's speed drifts.
    rounds = [
        {name: in_subprocess(*each) for name, each in versions.items()}
        for _ in range(max(options.repeats, 1))
    ]
    results: Result = {
        name: summary([each[name] for each in rounds], reference) for name in versions
    }
    if options.json:
        print(json.dumps(results))
    else:
        report(results)


if __name__ == "__main__":
    main()
