"""Print the tables, in Markdown, and draw the figure, from the file of results alone.

python benchmarks/report.py [--results FILE] [--figure PICTURE]
"""

import argparse
import json
import math
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import results
from cases import TARGET
from diagram import RIVAL_NAMES, draw, front, label

RACE = ("leslie-gower", "spiral", "cross-diffusion", "disk")
# By how much a tuned rival, and a search, may miss the target. A search has only its own estimate.
SLACK = dict.fromkeys(RIVAL_NAMES, 1.5) | {"search": 1.2, "found": 1.2}
MISSING = "not measured"


@dataclass(frozen=True)
class Figure:
    value: float
    extrapolated: bool = False

    def __truediv__(self, other: "Figure") -> "Figure":
        return Figure(self.value / other.value, self.extrapolated or other.extrapolated)

    def __str__(self) -> str:
        rounded = float(f"{self.value:.{2 if self.value < 1 or self.extrapolated else 3}g}")
        return f"{rounded:,.10g}" + "\\*" * self.extrapolated


def to_target(entries: dict, solver: str) -> Figure | None:
    """The seconds for the target error, on a straight line in the diagram between two runs."""
    runs = front(entries.get(solver, {}).get("runs", []))
    for coarse, run in zip([None, *runs], runs, strict=False):
        if run["error"] <= TARGET:
            if coarse is None:
                return Figure(run["seconds"], not run["whole"])
            share = math.log(TARGET / coarse["error"], run["error"] / coarse["error"])
            seconds = coarse["seconds"] ** (1 - share) * run["seconds"] ** share
            return Figure(seconds, not (run["whole"] and coarse["whole"]))
    if runs and runs[-1]["error"] <= SLACK.get(solver, 1) * TARGET:
        return Figure(runs[-1]["seconds"], not runs[-1]["whole"])
    return None


def ratio(entries: dict, slow: str, fast: str) -> Figure | None:
    """A `fast` of "best" is femturing's quickest method, or the flags found if they are quicker."""
    ours = [s for s in entries if s not in (*RIVAL_NAMES, "search")] if fast == "best" else [fast]
    times = filter(None, (to_target(entries, solver) for solver in ours))
    above, below = to_target(entries, slow), min(times, key=lambda each: each.value, default=None)
    return above / below if above and below else None


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    header = list(header)
    lines = [
        " | ".join("" if cell is None else str(cell) for cell in row) for row in (header, *rows)
    ]
    lines = [f"| {line} |" for line in lines]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) + "\n"


def targets(cases: dict, scaling: dict) -> Iterator[tuple[str, str, object, str]]:
    def row(what: str, found: Figure | None, least: float = 0, most: float = math.inf) -> tuple:
        goal = f"at least {least:g}" if least else f"at most {most:g}"
        if found is None:
            return what, goal, MISSING, ""
        return what, goal, found, "yes" if least <= found.value <= most else "**no**"

    def of(name: str, slow: str, fast: str) -> Figure | None:
        return ratio(cases.get(name, {}), slow, fast)

    race = [of(name, "found", "spectral") for name in RACE]
    for name, found in zip(RACE, race, strict=True):
        yield row(f"{name}: the flags found / spectral", found, most=5)
    mean = Figure(statistics.geometric_mean(each.value for each in race)) if all(race) else None
    yield row("The geometric mean of those four", mean, most=2.5)
    for name in RACE:
        yield row(f"{name}: the search / spectral", of(name, "search", "spectral"), most=30)
    for name in (*RACE, "lake", "sphere", "box"):
        least = 10 if name == "spiral" else 20
        yield row(f"{name}: C Euler / femturing's best", of(name, "euler", "best"), least)
    yield row("lake: release 8461abe / femturing's best", of("lake", "release", "best"), 10)
    yield row("spiral-same-mesh: C Euler / `auto`", of("spiral-same-mesh", "euler", "auto"), 1)
    yield row("hot-spots: C Euler / `implicit`", of("hot-spots", "euler", "implicit"), 10)
    pairs = scaling.get("ranks", [])
    gain = Figure(statistics.median(each["one"] / each["two"] for each in pairs)) if pairs else None
    yield row("One rank / two ranks", gain, 1.7)
    sizes = scaling.get("size", [])
    for small, large in zip(sizes[::2], sizes[1::2], strict=True):
        for what, key, most in (("time", "solve", 12), ("memory", "memory", 11)):
            growth = Figure(large[key] / small[key])
            yield row(f"Ten times the nodes at degree {small['degree']}: {what}", growth, most=most)


def summary(cases: dict) -> str:
    def cell(entries: dict, solver: str) -> object:
        runs = entries.get(solver, {}).get("runs")
        if not runs or (seconds := to_target(entries, solver)):
            return runs and seconds
        if cut := [run["seconds"] for run in runs if run.get("whole") is False]:
            return f"over {Figure(cut[0], True)}"
        return "fails or refuses" if all("failed" in run for run in runs) else "misses 1%"

    solvers = dict.fromkeys(solver for entries in cases.values() for solver in entries)
    rows = [
        [label(solver), *(cell(entries, solver) or None for entries in cases.values())]
        for solver in sorted(solvers, key=lambda solver: solver in RIVAL_NAMES)
        if solver != "reference"
    ]
    return table(["Seconds to 1%", *cases], rows)


def every_run(cases: dict) -> Iterator[list[object]]:
    for name, entries in cases.items():
        yield [name, "reference", None, None, None, None, f"{entries['reference']['error']:.3%}"]
        for solver, entry in entries.items():
            for run in entry.get("runs", []):
                settings = ", ".join(f"{key} {value}" for key, value in run["settings"].items())
                cells = [None, None, None, run.get("failed")]
                if "failed" not in run:
                    cut = not run["whole"]
                    error = run["error"] and f"{run['error']:.2%}" + "\\*" * cut
                    cells = [run["nodes"], run["steps"], Figure(run["seconds"], cut), error]
                yield [name, label(solver), settings, *cells]


def scaling_tables(scaling: dict) -> Iterator[str]:
    if pairs := scaling.get("ranks"):
        gains = sorted(each["one"] / each["two"] for each in pairs)
        yield (
            f"On {pairs[0]['nodes']:,} nodes, one rank takes "
            f"{statistics.median(each['one'] for each in pairs):.1f} s. Two are "
            f"{statistics.median(gains):.2f} times as fast, as the median of {len(gains)} pairs "
            f"that range from {gains[0]:.2f} to {gains[-1]:.2f}.\n"
        )
    if runs := scaling.get("size", []) + scaling.get("million", []):
        rows = (
            [r["degree"], f"{r['nodes']:,}", r["steps"], Figure(r["solve"]), round(r["memory"])]
            for r in runs
        )
        yield table(["Degree", "Nodes", "Steps", "Seconds", "MB"], rows)
    if runs := scaling.get("iterations"):
        keys = ("domain", "degree", "nodes", "ranks", "steps", "newton")
        rows = ([*map(run.get, keys), f"{run['linear'] / run['newton']:.2f}"] for run in runs)
        yield table([*map(str.capitalize, keys), "GMRES per Newton"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--results", type=Path, default=results.DEFAULT)
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--runs", action="store_true", help="also list every run")
    options = parser.parse_args()
    cases = json.loads(options.results.read_text())
    entries = [entry for each in cases.values() for entry in each.values()]
    for key in ("machine", "commit"):
        print(f"{key.capitalize()}: {'; '.join(sorted({entry[key] for entry in entries}))}.")
    scaling = {name: entry["runs"] for name, entry in cases.pop("scaling", {}).items()}
    print("\n" + table(["Ratio of times", "Target", "Measured", "Met"], targets(cases, scaling)))
    print(summary(cases), *scaling_tables(scaling), sep="\n")
    if options.runs:
        header = ["Case", "Solver", "Settings", "Nodes", "Steps", "Seconds", "Error"]
        print(table(header, every_run(cases)))
    if options.figure:
        draw(cases, options.figure)


if __name__ == "__main__":
    main()
