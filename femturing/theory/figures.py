"""The figures of the theory: dispersion, kinetics, regimes, thresholds and amplitudes."""

from __future__ import annotations

from collections import defaultdict
from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from femturing.core.files import PathLike
from femturing.plots.figures import figure_for, finish
from femturing.plots.style import (
    BLUE,
    CURVE,
    GREEN,
    GROWING,
    INK,
    PINK,
    VERBATIM,
    VERMILION,
    open_frame,
    plain,
)
from femturing.theory.family import Axis
from femturing.theory.kinetics import Kinetics, trajectory, typical_sizes

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from femturing.theory import Dispersion
    from femturing.theory.amplitudes import Amplitudes
    from femturing.theory.analysis import Analysis
    from femturing.theory.regimes import RegimeMap
    from femturing.theory.thresholds import Thresholds

NUDGE = 0.05  # relative, from the equilibrium to the start of the orbit
POINTS = 240  # along each axis of the phase plane


def draw_dispersion(axes: Axes, dispersion: Dispersion, k2_max: float | None = None) -> None:
    """The growth rate against k², dashed where it oscillates, with the unstable bands shaded.

    The lines carry labels, for the caller's legend.
    """
    k2_max = k2_max or _interesting_range(dispersion)
    # Even in k, so that a narrow peak at long waves is resolved.
    k2 = k2_max * np.linspace(0, 1, 801) ** 2
    leading = dispersion.eigenvalues(k2)[:, 0]
    growth, oscillates = leading.real, leading.imag != 0
    axes.axhline(0, color="0.45", linewidth=0.8)
    for shown, style, label in (
        (~oscillates, "-", "stationary"),
        (oscillates, "--", "oscillating"),
    ):
        if shown.sum() > 1:
            joined = shown | np.append(False, shown[:-1])
            axes.plot(k2, np.where(joined, growth, np.nan), style, color=CURVE, label=label)
    for index, (low, high) in enumerate(b for b in dispersion.bands if b[0] < k2_max):
        label = "_" if index else "unstable band"
        axes.axvspan(low, min(high, k2_max), color=GROWING, alpha=0.12, linewidth=0, label=label)
    fastest = dispersion.fastest
    if fastest and fastest.k2 <= k2_max:
        label = f"fastest: wavelength {fastest.wavelength:.4g}"
        axes.plot(fastest.k2, fastest.growth, "v", color=GROWING, zorder=5, label=label)
    low, high = min(growth.min(), 0), max(growth.max(), 0)
    if dispersion.bands and high > 0:
        # Steep damping would flatten the part that grows.
        trough = growth[: np.flatnonzero(growth > 0)[-1] + 1].min()
        low = max(low, min(-2 * high, growth[0], max(trough, -12 * high)))
    margin = 0.1 * (high - low) or 1
    axes.set(xlim=(0, k2_max), ylim=(low - margin, high + margin))
    axes.set(xlabel="squared wavenumber $k^2$", ylabel="growth rate")
    open_frame(axes)


def _interesting_range(dispersion: Dispersion) -> float:
    """Past every band, else past the least damped mode, else to where diffusion takes over."""
    edges = [edge for band in dispersion.bands for edge in band if edge and isfinite(edge)]
    if edges:
        return max(edges) * (1.4 if isfinite(dispersion.bands[-1][1]) else 6)
    rate, spread = (
        float(np.abs(np.linalg.eigvals(matrix)).max()) or 1.0
        for matrix in (dispersion.jacobian, dispersion.transport)
    )
    k2 = rate / spread * np.logspace(-2, 5, 300)
    growth = dispersion.growth(k2)
    inner = growth[1:-1] - 1e-9 * rate
    peaks = k2[1:-1][(inner > growth[:-2]) & (inner > growth[2:])]
    return float(3 * peaks[-1]) if len(peaks) else 4 * rate / spread


def plot_analysis(analysis: Analysis, path: PathLike | None = None) -> Figure:
    figure = figure_for(path, (13, 4.8))
    phase, series, curve = figure.subplots(1, 3)
    portrait = _Portrait(analysis)
    portrait.draw_phase(phase)
    portrait.draw_series(series)
    title = plain(analysis.model.title)
    if analysis.selected:
        draw_dispersion(curve, analysis.selected)
        curve.set_title("Dispersion relation")
        title += f": {analysis.selected.regime}"
    else:
        curve.text(0.5, 0.5, "No equilibrium is selected,\nso no dispersion curve.", ha="center")
        curve.set_axis_off()
    for axes in (phase, series, curve):
        open_frame(axes)
        axes.title.set_fontsize(10.5)
        handles, labels = axes.get_legend_handles_labels()
        if entries := dict(zip(labels, handles, strict=True)):
            axes.legend(
                entries.values(),
                entries.keys(),
                loc="upper center",
                bbox_to_anchor=(0.5, -0.14),
                ncols=2 if axes is curve else 3,
                fontsize=8.5,
                frameon=False,
            )
    figure.suptitle(title + (", bistable" if analysis.bistable else ""))
    return finish(figure, path)


class _Portrait:
    """The kinetics near the selected equilibrium, or else near the last positive one."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.kinetics = Kinetics(analysis.model, analysis.at)
        self.names = [plain(name) for name in analysis.model.species]
        n = len(self.names)
        equilibria = analysis.equilibria
        self.states = np.array([list(each.state.values()) for each in equilibria]).reshape(-1, n)
        ranked = sorted(equilibria, key=lambda each: each.positive)
        focus = analysis.selected or (ranked[-1] if ranked else None)
        self.centre = np.array(list(focus.state.values())) if focus else np.ones(n)
        self.sizes = typical_sizes(self.states)
        start = self.centre + NUDGE * np.where(self.centre != 0, np.abs(self.centre), self.sizes)
        until = _duration(focus.eigenvalues(0.0)) if focus else 10.0
        steps = list(trajectory(self.kinetics, start, until, self.sizes, most_steps=20_000))
        times, orbit = (np.array(column) for column in zip(*steps, strict=True))
        bounded = np.logical_and.accumulate((np.abs(orbit) < 100 * self.sizes.max()).all(axis=1))
        self.times, self.orbit = times[bounded], orbit[bounded]

    def draw_series(self, axes: Axes) -> None:
        for name, values in zip(self.names, self.orbit.T, strict=True):
            axes.plot(self.times, values, label=name)
        axes.set(xlabel="time", ylabel="density", title=f"Kinetics after a {NUDGE:.0%} nudge")
        axes.margins(x=0)

    def draw_phase(self, axes: Axes) -> None:
        shown = np.vstack([self.states, self.orbit])
        low, high = shown.min(axis=0, initial=0), shown.max(axis=0, initial=0)
        span = np.where(high > low, high - low, 1)
        low, high = np.where(low < -1e-6 * span, low - 0.2 * span, 0), high + 0.25 * span
        if len(self.names) == 1:
            self._draw_line(axes, np.linspace(low, high, POINTS))
            points = np.column_stack([self.states, np.zeros(len(self.states))])
        else:
            self._draw_plane(axes, low, high)
            points = self.states[:, :2]
        for each, point in zip(self.analysis.equilibria, points, strict=True):
            attracts = each in self.analysis.attractors
            face, label = (INK, "attracts") if attracts else ("white", "does not attract")
            layer = 7 if attracts else 6
            axes.plot(*point, "o", color=INK, mfc=face, zorder=layer, clip_on=False, label=label)
            if each is self.analysis.selected:
                axes.plot(*point, "o", color="C3", mfc="none", ms=13, zorder=6, label="selected")

    def _draw_line(self, axes: Axes, states: np.ndarray) -> None:
        axes.axhline(0, color="0.45", linewidth=0.8)
        axes.plot(states, self.kinetics.reaction(states))
        axes.set(xlabel=self.names[0], ylabel=f"d{self.names[0]}/dt", title="Phase line")

    def _draw_plane(self, axes: Axes, low: np.ndarray, high: np.ndarray) -> None:
        """The plane of the first two species, with any others held at the centre."""
        margin = 0.01 * (high - low)
        # Just past zero, so that an axis shows as a nullcline.
        x, y = np.meshgrid(*(np.linspace(low[i] - margin[i], high[i], POINTS) for i in (0, 1)))
        states = np.tile(self.centre, (x.size, 1))
        states[:, 0], states[:, 1] = x.ravel(), y.ravel()
        rates = np.ma.masked_invalid(self.kinetics.reaction(states).T[:2].reshape(2, *x.shape))
        if rates.any():
            axes.streamplot(x, y, rates[0], rates[1], color="0.8", linewidth=0.6, arrowsize=0.8)
        for index, rate in enumerate(rates):
            if rate.count() and rate.min() < 0 < rate.max():
                axes.contour(x, y, _without_poles(rate), [0], colors=f"C{index}", linewidths=1.8)
                axes.plot([], [], color=f"C{index}", label=f"d{self.names[index]}/dt = 0")
        axes.plot(*self.orbit.T[:2], color=INK, linewidth=0.9, label="after the nudge")
        axes.set(xlim=(low[0] - 2 * margin[0], high[0]), ylim=(low[1] - 2 * margin[1], high[1]))
        title = "Nullclines and phase portrait"
        if len(self.names) > 2:
            title += "\n(projected; other species held at equilibrium)"
        axes.set(xlabel=self.names[0], ylabel=self.names[1], title=title)


def _duration(eigenvalues: np.ndarray) -> float:
    """Long enough for the leading mode to grow or die away, but at most 20 periods."""
    leading = eigenvalues[0]
    fastest = np.abs(eigenvalues).max() or 1.0
    rate = abs(leading.real) if abs(leading.real) > 1e-9 * fastest else fastest / 20
    return float((12 if leading.real > 0 else 6) / max(rate, abs(leading.imag) / 15))


def _without_poles(rate: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """Mask where the sign flips through infinity: there the size grows towards the flip."""
    poles = np.zeros(rate.shape, dtype=bool)
    for values, marks in ((rate.filled(np.nan), poles), (rate.filled(np.nan).T, poles.T)):
        before, a, b, after = values[:-3], values[1:-2], values[2:-1], values[3:]
        marks[1:-2] |= (a * b < 0) & (np.abs(a) > np.abs(before)) & (np.abs(b) > np.abs(after))
    return np.ma.masked_where(poles, rate)


# The label, a strong colour for lines and a pale one for areas.
REGIMES = {
    "stable": ("stable", "#2a8c62", "#dff0e4"),
    "turing": ("Turing", "#1565b0", "#b4d3f0"),
    "hopf": ("Hopf", "#c8372d", "#f7c6b8"),
    "turing-hopf": ("Turing–Hopf", "#7d4aa8", "#d8c4ea"),
    "wave": ("wave", "#c78a00", "#fbe7a1"),
    "saddle": ("saddle", "#777777", "#cccccc"),
    "unstable": ("unstable", "#8a5a33", "#dcc5a8"),
    "ill-posed": ("ill-posed", "#444444", "#999999"),
    "none": ("no equilibrium", "#bbbbbb", "#f4f4f4"),
}
CURVES = {
    "turing": ("Turing curve", REGIMES["turing"][1], "-"),
    "hopf": ("Hopf curve", REGIMES["hopf"][1], "-"),
    "wave": ("wave curve", REGIMES["wave"][1], "-"),
    "fold": ("fold", "#222222", "-"),
    "existence": ("limit of existence", "#222222", "--"),
}
MARKERS = {"turing": "o", "hopf": "s", "wave": "D", "fold": "^", "branch": "X"}
PATTERNS = {
    "uniform": INK,
    "stripes": GREEN,
    "hot-spots": VERMILION,
    "cold-spots": BLUE,
    "mixed": PINK,
}


def plot_regime_map(result: RegimeMap, path: PathLike | None = None) -> Figure:
    figure = figure_for(path, (8, 5.4))
    axes = figure.add_subplot()
    handles = draw_regime_map(axes, result)
    own = [result.model.parameters[axis.name] for axis in (result.x, result.y)]
    if all(a.low <= value <= a.high for a, value in zip((result.x, result.y), own, strict=True)):
        handles += axes.plot(*own, "k*", markersize=9, label="the model's values", clip_on=False)
    axes.set_title(f"Regimes of {result.model.title}", **VERBATIM)
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    return finish(figure, path)


def draw_regime_map(axes: Axes, result: RegimeMap) -> list[Artist]:
    """Draw the regions and curves behind whatever else the axes get. Returns legend handles."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    raster = result._fine
    present = [name for name in REGIMES if (raster == name).any()]
    codes = sum(code * (raster == name) for code, name in enumerate(present))
    sides = np.linspace(0, 1, len(raster) + 1)
    axes.pcolormesh(
        result.x.at(sides),
        result.y.at(sides),
        np.asarray(codes),
        cmap=ListedColormap([REGIMES[name][2] for name in present]),
        vmin=-0.5,
        vmax=len(present) - 0.5,
        rasterized=True,
        zorder=0,
    )
    handles: dict[str, Artist] = {
        name: Patch(facecolor=REGIMES[name][2], edgecolor="#999999", label=REGIMES[name][0])
        for name in present
    }
    for curve in result.boundaries:
        label, colour, style = CURVES[curve.kind]
        (handles[label],) = axes.plot(curve.x, curve.y, style, c=colour, label=label, zorder=0.5)
    for letter, axis in (("x", result.x), ("y", result.y)):
        scale = "log" if axis.logarithmic else "linear"
        axes.set(**{f"{letter}scale": scale, f"{letter}label": axis.name})
        axes.set(**{f"{letter}lim": (axis.low, axis.high)})
    return list(handles.values())


def plot_thresholds(result: Thresholds, path: PathLike | None = None) -> Figure:
    species = result.model.species[:6]  # the most panels that fit
    figure = figure_for(path, (8.5, 1.6 + 1.8 * len(species)))
    panels = figure.subplots(len(species), sharex=True, squeeze=False)[:, 0]
    for index, axes in enumerate(panels):
        for values, states, regimes in result.profiles:
            for name in dict.fromkeys(regimes):
                # One sample more at the end of each stretch joins it to the next.
                shown = (regimes == name) | np.append(False, regimes[:-1] == name)
                label, colour, _ = REGIMES[name]
                style = "--" if name in ("saddle", "unstable") else "-"
                heights = np.where(shown, states[:, index], np.nan)
                axes.plot(values, heights, style, color=colour, linewidth=2, label=label)
        for each in result:
            name = each.kind.title() if each.kind in ("turing", "hopf") else each.kind
            label = f"{name} at {each.value:.6g}"
            point = each.value, each.state[species[index]]
            axes.axvline(each.value, color="#dddddd", linewidth=0.8, zorder=0)
            axes.plot(*point, MARKERS[each.kind], color="black", mfc="white", label=label, zorder=3)
        heights = np.concatenate([part.states[:, index] for part in result.profiles])
        low, middle, high = np.quantile(heights, [0, 0.5, 1])
        if low > 0 and high > 100 * middle:
            axes.set_yscale("log")
        elif high - low < 1e-9 * abs(high):
            axes.set_ylim(sorted([0, 2 * high]))
        axes.set_ylabel(species[index])
    scale = "log" if Axis(result.vary, *result.range).logarithmic else "linear"
    panels[-1].set(xscale=scale, xlim=result.range, xlabel=result.vary)
    mode = "" if result.k2 is None else f", mode k² = {result.k2:g}"
    panels[0].set_title(f"Equilibrium of {result.model.title}{mode}", **VERBATIM)
    handles, labels = panels[0].get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    figure.legend(unique.values(), unique, loc="outside right center", frameon=False)
    return finish(figure, path)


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
        axes.plot(values, curve, style, color=PATTERNS[kind], linewidth=width)
    for kind, colour in PATTERNS.items():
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
