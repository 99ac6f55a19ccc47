"""The work-precision diagrams: total error against time, with a panel for each case."""

import itertools
import math
from pathlib import Path

from cases import TARGET
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

RIVAL_NAMES = {
    "spectral": "spectral",
    "euler": "C Euler",
    "py-pde": "py-pde",
    "textbook": "textbook",
    "pyoomph": "pyoomph",
    "release": "release 8461abe",
}
SEARCH_NAMES = {"found": "the flags found", "search": "the search for them"}
# Okabe and Ito's colours are for femturing. The rivals are grey, and differ by their markers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#56B4E9", "#CC79A7", "#F0E442")


def label(solver: str) -> str:
    return (RIVAL_NAMES | SEARCH_NAMES).get(solver, f"`{solver}`")


def front(runs: list[dict]) -> list[dict]:
    """From the quickest on, the runs that are more accurate than every quicker one."""
    best: list[dict] = []
    for run in sorted((run for run in runs if run.get("error")), key=lambda run: run["seconds"]):
        if not best or run["error"] < best[-1]["error"]:
            best.append(run)
    return best


def styles(cases: dict) -> dict[str, dict]:
    present = dict.fromkeys(s for each in cases.values() for s in each if "runs" in each[s])
    methods = [solver for solver in present if solver not in RIVAL_NAMES | SEARCH_NAMES]
    found = {
        method: {"color": colour, "marker": "o", "markersize": 5}
        for method, colour in zip(methods, itertools.cycle(COLOURS))
    }
    for solver, marker, size in (("found", "*", 13), ("search", "P", 8)):
        found[solver] = {"color": "#D55E00", "marker": marker, "markersize": size, "ls": ""}
    for solver, marker in zip(RIVAL_NAMES, "sD^vph", strict=True):
        found[solver] = {"color": "0.25", "marker": marker, "markersize": 6.5, "ls": ":"}
    return {solver: style for solver, style in found.items() if solver in present}


def tick(value: float) -> str:
    return f"{value:,.10g}" if value < 1e4 else f"$10^{{{math.log10(value):.0f}}}$"


def draw(cases: dict, path: Path) -> None:
    columns, looks = min(3, len(cases)), styles(cases)
    rows = math.ceil(len(cases) / columns)
    figure = Figure((10.5, 2.9 * rows + 1), layout="constrained")
    for place, (name, entries) in enumerate(cases.items()):
        axes = figure.add_subplot(rows, columns, place + 1, xscale="log", yscale="log", title=name)
        axes.axhline(100 * TARGET, color="black", linewidth=0.8)
        for solver, style in looks.items():
            runs = front(entries.get(solver, {}).get("runs", []))
            points = [(run["seconds"], 100 * run["error"]) for run in runs]
            axes.plot(*zip(*points, strict=True), **style | {"marker": ""})
            for run, point in zip(runs, points, strict=True):
                axes.plot(*point, **style, markerfacecolor=None if run["whole"] else "white")
        axes.set_ylim(0.03, 30)
        axes.grid(color="0.92")
        for axis, unit in ((axes.xaxis, ""), (axes.yaxis, "%")):
            axis.set_major_formatter(FuncFormatter(lambda x, _, unit=unit: tick(x) + unit))
            axis.set_minor_formatter(NullFormatter())
        axes.set_xlabel("seconds" if place >= len(cases) - columns else "")
        axes.set_ylabel("" if place % columns else "error")
    keys = [Line2D([], [], label=label(s).strip("`"), **style) for s, style in looks.items()]
    hollow = {"color": "0.25", "marker": "o", "markerfacecolor": "white", "ls": ""}
    keys.append(Line2D([], [], label="hollow: extrapolated", **hollow))
    figure.legend(handles=keys, loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=90)
