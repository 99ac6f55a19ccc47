"""The bifurcation diagram of the amplitude equations."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from femturing.plots.figures import figure_for, finish
from femturing.plots.style import BLUE, GREEN, INK, PINK, VERMILION, open_frame, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from femturing.core.files import PathLike
    from femturing.theory.amplitudes import Amplitudes

COLOURS = {
    "uniform": INK,
    "stripes": GREEN,
    "hot-spots": VERMILION,
    "cold-spots": BLUE,
    "mixed": PINK,
}


def plot_amplitudes(result: Amplitudes, path: PathLike | None = None) -> Figure:
    figure = figure_for(path, (8.5, 5))
    axes = figure.subplots()
    low, high = _window(result)
    values = np.unique([*np.linspace(low, high, 1200), result.critical])
    _draw_branches(axes, result, values)
    axes.plot([], [], color="0.5", label="stable")
    axes.plot([], [], "--", color="0.5", linewidth=1, label="unstable")
    name = plain(result.vary)
    if low <= result.value <= high:
        axes.axvline(result.value, color="0.3", linestyle=":", label=f"{name} = {result.value:.4g}")
    if result.limits and result.first_instability:
        _mark_limits(axes, result.limits, low, high)
    title = f"Turing onset at {name} = {result.critical:.6g}"
    if not (result.limits and result.first_instability):
        title += ": the cubic equations cannot select a pattern"
    first = plain(next(iter(result.state)))
    axes.set(xlim=(low, high), xlabel=name, ylabel=f"largest amplitude $|A_j|$ of {first}")
    axes.set_title(title)
    open_frame(axes)
    figure.legend(loc="outside right center", frameon=False)
    return finish(figure, path)


def _window(result: Amplitudes) -> tuple[float, float]:
    """Both sides of the onset, out to the last change of stability if that is within reason."""
    scale = abs(result.critical) or abs(result.value) or 1.0
    distance = abs(result.value - result.critical)
    if not result.limits:
        reach = min(max(1.2 * distance, 0.02 * scale), 0.2 * scale)
        return result.critical - reach, result.critical + reach
    fold, *_, last = (abs(limit - result.critical) for limit in result.limits)
    reach = 1.2 * max(min(last, 0.8 * scale), min(distance, 0.8 * scale)) or 0.1 * scale
    behind = max(0.12 * reach, min(1.5 * fold, reach))
    low, high = sorted(result.critical + np.sign(result.slope) * np.array([-behind, reach]))
    return low, high


def _draw_branches(axes: Axes, result: Amplitudes, values: np.ndarray) -> None:
    # Below a fold two states share a kind; the larger keeps rank 0 throughout.
    curves: dict[tuple[str, int, bool], np.ndarray]
    curves = defaultdict(lambda: np.full(len(values), np.nan))
    for index, value in enumerate(values):
        seen: list[str] = []
        for state in sorted(result.states_at(value), key=lambda each: -each.amplitude):
            curves[state.kind, seen.count(state.kind), state.stable][index] = state.amplitude
            seen.append(state.kind)
    for (kind, _, stable), curve in curves.items():
        style, width = ("-", 2.2) if stable else ("--", 1)
        axes.plot(values, curve, style, color=COLOURS[kind], linewidth=width)
    for kind, colour in COLOURS.items():
        if any(key[0] == kind for key in curves):
            axes.plot([], [], color=colour, linewidth=2.2, label=kind.replace("-", " "))


def _mark_limits(axes: Axes, limits: tuple[float, ...], low: float, high: float) -> None:
    groups: list[tuple[float, list[str]]] = []
    for number, limit in enumerate(limits, 1):
        if low <= limit <= high:
            axes.axvline(limit, color="0.88", linewidth=0.8, zorder=0)
            if not groups or abs(limit - groups[-1][0]) > 0.04 * (high - low):
                groups.append((limit, []))
            groups[-1][1].append(rf"$\mu_{number}$")
    top = axes.secondary_xaxis("top")
    top.set_xticks([limit for limit, _ in groups], [", ".join(names) for _, names in groups])
    top.spines["top"].set_visible(False)
