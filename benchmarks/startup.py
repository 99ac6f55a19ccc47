"""The wall time from the start of `femturing run` to its first step, and after its last.

python benchmarks/startup.py [--json] [--repeats N]

A warm start finds its kernels compiled. A new model is a file, and starts with an empty cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DOMAINS = {
    "rectangle": ("--domain", "rectangle:200x200", "--mesh-size", "1"),
    "disk": ("--domain", "disk:100", "--mesh-size", "8", "--degree", "4"),
}
PRESET = "leslie-gower:mixed"
NEW_MODEL = """species = ["u", "v"]
parameters = { a = 0.1, b = 0.9, c = 0.05, g = 0.1 }
reaction = { u = "g*(a - u + u^2*v/(1 + c*u))", v = "g*(b - u^2*v/(1 + c*u))" }
diffusion = { u = 1, v = 20 }
"""


def measure(model: str, place: tuple[str, ...], folder: Path, cache: Path) -> dict[str, float]:
    command = [sys.executable, "-P", "-m", "femturing", "run", model, *place, "--json"]
    command += ["--until", "1", "--snapshots", "1", "--out", str(folder / "run"), "--overwrite"]
    environment = os.environ | {"FEMTURING_CACHE": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    began, pipe = time.perf_counter(), subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdout=pipe, stderr=pipe, text=True) as process:
        assert process.stderr is not None
        # The first line of progress comes just before the first step.
        next((line for line in process.stderr if line.startswith("t = 0 ")), None)
        start = time.perf_counter() - began
        answer = process.communicate()[0]
    whole = time.perf_counter() - began
    if process.returncode:
        sys.exit(answer)
    return {"start": start, "end": whole - start - json.loads(answer)["seconds"]["solve"]}


def least(runs: list[dict[str, float]]) -> dict[str, float]:
    return {key: round(min(run[key] for run in runs), 2) for key in runs[0]}


def measure_all(repeats: int) -> dict[str, dict[str, dict[str, float]]]:
    found = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (model := folder / "new.toml").write_text(NEW_MODEL)
        for domain, place in DOMAINS.items():
            warm = [measure(PRESET, place, folder, folder / "cache") for _ in range(1 + repeats)]
            empty = (folder / f"cache-{domain}-{number}" for number in range(repeats))
            new = [measure(str(model), place, folder, cache) for cache in empty]
            found[domain] = {"warm": least(warm[1:]), "new model": least(new)}
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--repeats", type=int, default=2, help="the least time counts")
    arguments = parser.parse_args()
    results = measure_all(arguments.repeats)
    if arguments.json:
        print(json.dumps(results))
    else:
        print("| Domain | Start | Seconds to the first step | After the last |\n|---|---|---|---|")
        for domain, starts in results.items():
            for kind, seconds in starts.items():
                print(f"| {domain} | {kind} | {seconds['start']:.2f} | {seconds['end']:.2f} |")
