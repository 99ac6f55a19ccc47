"""Run one solver on one case, in a process of its own. Print a line of JSON for each setting.

python benchmarks/contend.py MODULE CASE REFERENCE LIMIT SETTINGS
"""

import importlib
import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from cases import CASES
from rivals.marching import Outcome

REPEATS, SHORT = 3, 2.0  # a run is repeated until SHORT seconds are spent; the least time counts


def judge(solve: Callable[[], Outcome], exact: np.ndarray) -> dict:
    runs = [solve()]
    while len(runs) < REPEATS and sum(run.seconds for run in runs) < SHORT:
        runs.append(solve())
    ran = vars(min(runs, key=lambda run: run.seconds))
    if (values := ran.pop("values")) is None:
        return ran | {"whole": False, "error": None}
    if not np.isfinite(values).all():
        raise FloatingPointError("The solution is not finite.")
    return ran | {"whole": True, "error": np.sqrt(np.mean((values - exact) ** 2)) / exact.std()}


def main(module: str, name: str, reference: str, limit: float, ladder: list[dict]) -> None:
    solve = importlib.import_module(f"rivals.{module}").solve
    with np.load(reference) as file:
        points, exact = file["points"], file["values"]
    ours, case = module == "with_femturing", CASES[name]
    if ours and "accuracy" not in ladder[0]:  # loads the kernels
        with suppress(Exception):  # The first run will report it.
            solve(replace(case, until=case.until / 1000), points, limit, **ladder[0])
    for settings in ladder:
        began = time.perf_counter()
        try:
            ran = judge(partial(solve, case, points, limit, **settings), exact)
        except Exception as error:  # such as a method that refuses the mesh
            ran = {"failed": f"{type(error).__name__}: {error}"}
        print(json.dumps({"settings": settings} | ran), flush=True)
        if ours and not ran.get("whole") and time.perf_counter() - began > limit:
            break  # It learns that it is too slow only by spending the limit, and finer is slower.


if __name__ == "__main__":
    main(*sys.argv[1:4], float(sys.argv[4]), json.loads(sys.argv[5]))
