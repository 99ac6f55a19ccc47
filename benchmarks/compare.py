"""femturing beside py-pde, forward Euler in C and the textbook DOLFINx script, at equal accuracy.

python benchmarks/compare.py [CASE ...] [--py-pde PYTHON] [--work DIR] [--limit SECONDS]
"""

import argparse
import importlib.util
import json
import sys
from pathlib import Path

from cases import CASES, Case
from processes import HERE, measure, measure_ours
from rivals import euler

from femturing import load_model
from femturing.model import reduced_equations

NODE_STEPS = 1.5e9  # timed in C; py-pde gets a tenth


def calibrated(name: str, folder: Path) -> dict:
    stored = folder / "accuracy.json"
    if not stored.exists():
        folder.mkdir(parents=True, exist_ok=True)
        stored.write_text(json.dumps(measure(sys.executable, HERE / "accuracy.py", name, folder)))
    return json.loads(stored.read_text())


def rivals(case: Case, folder: Path, best: dict, py_pde: str | None) -> dict[str, dict]:
    """Each is timed over some steps from the formed pattern, as all its steps cost the same."""
    model, dt = load_model(case.model), min(best["euler_step"], best["stable_step"])
    shape = [round(side / case.mesh_size) + 1 for side in case.sides]
    steps = int(NODE_STEPS / best["vertices"] / (1 if shape else 4))
    program = euler.build(model, folder, shape, case.mesh_size, dt)
    found = {"C Euler": measure(program, folder, steps) | {"dt": dt}}
    found["C Euler"]["timed"] = steps * found["C Euler"]["per_step"]
    if shape and py_pde:
        terms = zip(
            model.species, euler.potentials(model), reduced_equations(model).reaction, strict=True
        )
        equations = {u: f"laplace({p}) + {euler.with_numbers(model, f)}" for u, p, f in terms}
        request = {"equations": equations, "sides": case.sides, "shape": shape, "dt": dt}
        request |= {"folder": str(folder), "steps": steps // 10}
        script = HERE / "rivals/with_py_pde.py"
        found["py-pde"] = measure(py_pde, script, json.dumps(request)) | {"dt": dt}
    script, dt = HERE / "rivals/textbook.py", best["euler_step"]
    found["textbook"] = measure(sys.executable, script, case.model, folder, dt, 2) | {"dt": dt}
    return found


def compare(name: str, folder: Path, py_pde: str | None, limit: float) -> None:
    case, best = CASES[name], calibrated(name, folder)
    print(f"\n### {name}: {best['vertices']:,} vertices, formed at t = {case.formed:g}\n")
    print(
        f"| Method | Step or tolerance | Error | To formed | To t = {case.until:g} | Process | MB |"
    )
    print("|---" * 7 + "|")

    def row(label: str, setting: str, error: str, times: list[float], marks: str, memory: float):
        cells = (f"{time:.3g}{mark.strip()}" for time, mark in zip(times, marks, strict=True))
        print(f"| {label} | {setting} | {error} | {' | '.join(cells)} | {memory:.0f} |", flush=True)

    options = {"model": case.model, "domain": case.domain, "mesh_size": case.mesh_size}
    measure_ours(**options, until=0)  # warms the caches
    for method in ("implicit", "rkc", "auto"):
        tolerance, error = best[method]["tolerance"], best[method]["error"]
        ran = measure_ours(
            **options,
            method=method,
            tolerance=tolerance,
            until=case.until,
            formed=case.formed,
            limit=limit,
        )
        pace = (ran["solve"] - ran["to_formed"]) / max(ran["t"] - case.formed, 1e-9)
        rest = pace * (case.until - ran["t"])
        times = [ran["to_formed"], ran["solve"] + rest, ran["process"] + rest]
        row(
            method, f"{tolerance:g}", f"{error:.1%}", times, " **" if rest else "   ", ran["memory"]
        )
    for rival, ran in rivals(case, folder, best, py_pde).items():
        pace = ran["per_step"] / ran["dt"]
        times = [pace * case.formed, pace * case.until]
        times.append(times[1] + ran["process"] - ran["timed"])
        error = f"{0.02 * ran['dt'] / best['euler_step']:.1%}*"
        row(rival, f"{ran['dt']:.2g}", error, times, "***", ran["memory"])


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", choices=[*CASES, []])
    installed = sys.executable if importlib.util.find_spec("pde") else None
    parser.add_argument("--py-pde", default=installed, help="a Python that has py-pde")
    parser.add_argument(
        "--work", type=Path, default=Path("runs/benchmarks"), help="keeps the steps found"
    )
    parser.add_argument(
        "--limit", type=float, help="extrapolate from this many seconds past formed"
    )
    options = parser.parse_args()
    print("Times are in seconds; * marks what is extrapolated.")
    if options.py_pde is None:
        print("py-pde is left out: install it, or name a Python that has it with --py-pde.")
    for name in options.cases or CASES:
        compare(name, options.work.absolute() / name, options.py_pde, options.limit)


if __name__ == "__main__":
    main()
