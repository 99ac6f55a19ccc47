"""Time femturing and its rivals on ladders of settings, and measure the total error of each run.

python benchmarks/compare.py [CASE ...] [--solvers NAME ...] [--limit SECONDS] [--results FILE]
                             [--py-pde PYTHON] [--pyoomph PYTHON] [--release CHECKOUT]

The solvers are the rivals of settings.py, femturing's methods, and `accuracy`, which is the search
for the target and then a run with the flags that it found. report.py shows the results.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import references
import results
from cases import CASES, TARGET
from processes import HERE, ONE_THREAD
from settings import LADDERS, RIVALS

from femturing.solvers.time.methods import method_names

MODULES = {
    "spectral": "spectral",
    "euler": "euler",
    "py-pde": "with_py_pde",
    "textbook": "textbook",
    "pyoomph": "with_pyoomph",
}


def contend(name: str, solver: str, ladder: list[dict], options: argparse.Namespace) -> list[dict]:
    """A run that is cut short gets its expected error, corrected by the last whole run."""
    python = {"py-pde": options.py_pde, "pyoomph": options.pyoomph}.get(solver, sys.executable)
    checkout = options.release if solver == "release" else HERE.parent
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout.absolute())}
    settings = [{key: each[key] for key in each if key != "error"} for each in ladder]
    module = MODULES.get(solver, "with_femturing")
    words = HERE / "contend.py", module, name, references.stored(name), options.limit
    command = [python, *map(str, words), json.dumps(settings)]
    child = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    runs = [json.loads(line) for line in child.stdout.splitlines() if line.startswith("{")]
    correction = 1.0
    for run, asked in zip(runs, ladder, strict=False):
        if "error" in asked and run.get("whole"):
            correction = run["error"] / asked["error"]
        elif "error" in asked and "failed" not in run:
            run["error"] = correction * asked["error"]
    return runs + [{"settings": {}, "failed": f"status {child.returncode}"}] * bool(
        child.returncode
    )


def options_of(flags: str) -> dict:
    words = flags.split()
    return {
        flag[2:].replace("-", "_"): json.loads(value) if value[0].isdigit() else value
        for flag, value in zip(words[::2], words[1::2], strict=True)
    }


def measure(name: str, solver: str, options: argparse.Namespace) -> dict[str, list[dict]]:
    """The runs of each entry of the results. There are none if the solver is not for this case."""
    if solver in RIVALS:
        ladder = RIVALS[solver].get(name)
        return {solver: contend(name, solver, ladder, options)} if ladder else {}
    if solver != "accuracy":
        ladder = [settings | {"method": solver} for settings in LADDERS[name]]
        return {solver: contend(name, solver, ladder, options)}
    if CASES[name].mesh_size:
        return {}
    # The first search may have to compile kernels as it goes.
    search = contend(name, solver, [{"accuracy": TARGET}] * 2, options)[-1]
    flags = search.get("flags")
    found = contend(name, solver, [options_of(flags)], options) if flags else []
    return {"search": [search], "found": found}


def main() -> None:
    solvers = [*RIVALS, *method_names(), "accuracy"]
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", choices=[*CASES, []])
    parser.add_argument("--solvers", nargs="+", choices=[*solvers, "rivals", "femturing"])
    parser.add_argument("--limit", type=float, default=600, help="extrapolate any longer run")
    parser.add_argument("--results", type=Path, default=results.DEFAULT)
    parser.add_argument("--py-pde", help="a Python that has py-pde")
    parser.add_argument("--pyoomph", help="a Python that has pyoomph")
    parser.add_argument("--release", type=Path, help="a checkout of release 8461abe")
    options = parser.parse_args()

    asked = options.solvers or solvers
    chosen = [
        s for s in solvers if s in asked or ("rivals" if s in RIVALS else "femturing") in asked
    ]
    for solver in ("py-pde", "pyoomph", "release"):
        if solver in chosen and not getattr(options, solver.replace("-", "_")):
            print(f"{solver} is left out, as --{solver} is not given.")
            chosen.remove(solver)
    for name in options.cases or CASES:
        about = {"error": references.load(name).own_error}
        results.record(options.results, name, "reference", about)
        for solver in chosen:
            began = time.perf_counter()
            for entry, runs in measure(name, solver, options).items():
                results.record(options.results, name, entry, {"runs": runs})
                print(f"{name}, {entry}, after {time.perf_counter() - began:.0f} s:")
                for run in runs:
                    print(f"    {json.dumps(run)}", flush=True)


if __name__ == "__main__":
    main()
