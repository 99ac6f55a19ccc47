"""The figure of a diagram: its branches, theory's curves, and the patterns below."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from math import sqrt
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from femturing.core.errors import FemturingError, InputError
from femturing.core.files import PathLike
from femturing.plots.figures import finish, new_figure
from femturing.plots.panels import draw_scene, value_limits, without_rounding
from femturing.plots.scene import Array, Scene
from femturing.plots.style import DISTINCT, INK, VERBATIM, open_frame, plain, style_bar
from femturing.solvers.continuation.problem import Axis
from femturing.theory.amplitudes import Amplitudes, amplitude

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from femturing.studies.diagram.diagram import Diagram, Point


MEASURES = {"std": "standard deviation", "mean": "mean", "min": "minimum", "max": "maximum"}
LINES: dict[str, dict[str, Any]] = {
    "stable": {"linestyle": "-", "linewidth": 2.4, "zorder": 2.5},
    "unstable": {"linestyle": (0, (4, 2)), "linewidth": 1.2},
    "stability unknown": {"linestyle": "-.", "linewidth": 1.2},
}
MARKERS = {"fold": ("^", "fold"), "branch": ("o", "branch point"), "hopf": ("s", "Hopf point")}
FLAT = 1e-7  # of a field's size
CROWD = 30  # special points

# Of 2 Σ cos(k_j·x), over one wave or three.
SHAPES = {
    "stripes": {"std": sqrt(2), "min": -2.0, "max": 2.0},
    "hot-spots": {"std": sqrt(6), "min": -3.0, "max": 6.0},
    "cold-spots": {"std": sqrt(6), "min": -6.0, "max": 3.0},
}
SAME_SHAPE = 0.07  # relative, in the extremes over the standard deviation
NEAR_ONSET = 0.05  # relative, in the parameter
FAR = 0.1  # likewise
EXTENT = 0.6  # of the branch's largest amplitude


@dataclass(frozen=True)
class View:
    """What the two axes show."""

    species: str
    measure: str
    low: float
    high: float

    @property
    def axis(self) -> Axis:
        return Axis("", self.low, self.high)

    def places(self, points: Sequence[Point]) -> Array:
        """A row for each point: the parameter and the measure."""
        rows = [(each.value, getattr(each.species[self.species], self.measure)) for each in points]
        return np.array(rows).reshape(-1, 2)

    def height_limits(self, points: Sequence[Point]) -> tuple[float, float]:
        heights = self.places(points)[:, 1]
        low, high = 0.0 if self.measure == "std" else heights.min(), heights.max()
        size = max(_size(each, self.species) for each in points) or 1.0
        if high - low <= FLAT * size:
            low, high = low if self.measure == "std" else low - 0.1 * size, high + 0.1 * size
        return float(low - 0.05 * (high - low)), float(high + 0.1 * (high - low))

    def shares(self, points: Sequence[Point], limits: tuple[float, float]) -> Array:
        """The places as fractions of the axes."""
        values, heights = self.places(points).T
        across = [self.axis.position(value) for value in values]
        return np.column_stack([across, (heights - limits[0]) / (limits[1] - limits[0])])


def is_uniform(point: Point) -> bool:
    return all(each.std <= FLAT * _size(point, name) for name, each in point.species.items())


def colour_of(branch: int) -> str:
    return DISTINCT[(branch - 1) % len(DISTINCT)] if branch else INK


def stretches(points: Sequence[Point]) -> Iterator[tuple[str, list[Point]]]:
    """The parts of a branch with one stability. Neighbouring parts share a point."""
    for stability, steps in groupby(pairwise(points), lambda step: _stability(*step)):
        starts, ends = zip(*steps, strict=True)
        yield stability, [starts[0], *ends]


def draw_branches(axes: Axes, diagram: Diagram, view: View) -> None:
    used = set()
    for branch in diagram.branches:
        colour, points = colour_of(branch.number), branch.points
        for stability, part in stretches(points):
            axes.plot(*view.places(part).T, color=colour, **LINES[stability])
            used.add(stability)
        if len(points) == 1:
            fill = colour if _stability(*points) == "stable" else "white"
            axes.plot(*view.places(points).T, "D", color=colour, mfc=fill, ms=5, clip_on=False)
        if branch.number <= len(DISTINCT):
            name = "uniform" if all(map(is_uniform, points)) and not branch.number else None
            axes.plot([], [], color=colour, linewidth=2.4, label=name or f"branch {branch.number}")
    if (more := len(diagram.branches) - len(DISTINCT) - 1) > 0:
        axes.plot([], [], " ", label=f"and {more} more")
    for stability, style in LINES.items():
        if stability in used:
            axes.plot([], [], color="0.55", label=stability, **style)
    _mark_special(axes, diagram.special, view)


def _mark_special(axes: Axes, special: Sequence[Point], view: View) -> None:
    """Those that change nothing from stable to unstable are smaller, as they can be many."""
    minor = 2.5 if len(special) > CROWD else 4.0
    for kind, (marker, label) in MARKERS.items():
        if points := [each for each in special if each.kind == kind]:
            sizes = np.array([minor if each.unstable else 6.5 for each in points])
            values, heights = view.places(points).T
            axes.scatter(
                values,
                heights,
                s=sizes**2,
                marker=marker,
                facecolors="white",
                edgecolors=[colour_of(each.branch) for each in points],
                linewidths=sizes / 5,
                zorder=6,
                clip_on=False,
            )
            axes.plot([], [], marker, color="0.4", mfc="white", label=label)


def _stability(*points: Point) -> str:
    """A special point's count leaves out the crossing eigenvalues, so both ends must agree."""
    if any(each.unstable for each in points):
        return "unstable"
    return "stable" if all(each.complete for each in points) else "stability unknown"


def _size(point: Point, species: str) -> float:
    return max(abs(point.species[species].min), abs(point.species[species].max))


def predictions(diagram: Diagram, view: View) -> Iterator[tuple[Array, Array]]:
    """The parameter and the measure along each curve that the amplitude equations predict.

    A branch of stripes or hexagons is known by how far its first patterns rise above their mean and
    fall below it. A domain admits only some wavenumbers, which delays the onset and, to leading
    order, changes nothing else. So each curve starts at the branch's own branch point.
    """
    if view.measure == "mean":  # It moves only at second order.
        return
    first = diagram.model.species[0]
    for branch in diagram.branches:
        if (origin := branch.origin) is None or not is_uniform(origin):
            continue
        points = list(branch.points)
        start = min(range(len(points)), key=lambda index: points[index].number)
        halves = [half for half in (points[start + 1 :], points[:start][::-1]) if half]
        shaped = [(shape, half) for half in halves if (shape := shape_of(half[0], first))]
        if not shaped or (onset := _onset(diagram, origin)) is None:
            continue
        for shape, half in shaped:
            largest = EXTENT * max(each.species[first].std for each in half) / SHAPES[shape]["std"]
            yield _curve(onset, origin, shape, np.linspace(0, largest, 400), view)


def shape_of(point: Point, species: str) -> str | None:
    found = point.species[species]
    if is_uniform(point) or not found.std:
        return None
    extremes = (np.array([found.min, found.max]) - found.mean) / found.std
    for name, shape in SHAPES.items():
        expected = np.array([shape["min"], shape["max"]]) / shape["std"]
        if np.allclose(extremes, expected, rtol=SAME_SHAPE):
            return name
    return None


def _onset(diagram: Diagram, origin: Point) -> Amplitudes | None:
    """The Turing onset next to a branch point, if there is one."""
    name, value = diagram.vary, origin.value
    radius = NEAR_ONSET * (abs(value) or abs(diagram.range[1] - diagram.range[0]))
    state = {species: found.mean for species, found in origin.species.items()}
    try:
        with warnings.catch_warnings(action="ignore"):
            model = diagram.model.with_parameters({name: value})
            return amplitude(model, name, (value - radius, value + radius), near=state)
    except FemturingError:
        return None


def _curve(
    onset: Amplitudes, origin: Point, shape: str, sizes: Array, view: View
) -> tuple[Array, Array]:
    if shape == "stripes":
        growth = onset.g1 * sizes**2
    else:
        signed = sizes if shape == "hot-spots" else -sizes
        growth = (onset.g1 + 2 * onset.g2) * signed**2 - onset.h * signed
    shifts = growth / onset.slope
    near = np.abs(shifts) <= FAR * (abs(origin.value) or view.high - view.low)
    near = np.logical_and.accumulate(near)
    share, factors = onset.eigenvector[view.species], SHAPES[shape]
    if view.measure == "std":
        heights = abs(share) * factors["std"] * sizes
    else:
        extreme = max if view.measure == "max" else min
        swing = extreme(share * factors["min"], share * factors["max"])
        heights = origin.species[view.species].mean + swing * sizes
    return origin.value + shifts[near], heights[near]


APART = 0.1  # of the axes: nearer points would show the same pattern twice
MARKER = 0.02  # of the axes: the room that a special point takes
COLUMNS = 6
BADGE: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": 9, "weight": "bold"}
# In inches: the axes with their margins, then the strip of thumbnails.
WIDTH, HEIGHT = 8.5, 4.6
LEFT, RIGHT, BELOW, ABOVE = 0.85, 1.95, 0.6, 0.4
INDENT, STRIP, GAP, HEADING, FOOT = 0.5, 7.15, 0.14, 0.44, 0.15
WIDEST, TALLEST = 2.4, 1.6
LABEL_DISTANCE = 0.24


def plot_diagram(
    diagram: Diagram,
    view: View,
    shown: Sequence[Point],
    scene: Scene | None,
    prediction: bool,
    path: PathLike | None,
    title: str | None,
) -> Figure:
    """`scene` has a column for each of the points that are `shown` as thumbnails."""
    strip = 0.0 if scene is None else _strip_height(scene, len(shown))
    figure = new_figure((WIDTH, HEIGHT + strip), shown=path is None, layout="none")
    box = np.array([LEFT, strip + BELOW, WIDTH - LEFT - RIGHT, HEIGHT - BELOW - ABOVE])
    axes = figure.add_axes(tuple(box / np.tile(figure.get_size_inches(), 2)))
    draw_branches(axes, diagram, view)
    _label_axes(axes, diagram, view, diagram.model.title if title is None else title)
    for index, curve in enumerate(predictions(diagram, view) if prediction else ()):
        label = None if index else "amplitude equations"
        axes.plot(*curve, linestyle=(0, (1, 1.5)), color=INK, linewidth=1.3, label=label, zorder=3)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9)
    if scene is not None:
        _label_points(axes, shown, diagram, view)
        _draw_thumbnails(figure, scene, shown, diagram.vary, view.species)
    return finish(figure, path)


def _label_axes(axes: Axes, diagram: Diagram, view: View, title: str) -> None:
    axes.set_xscale("log" if view.axis.logarithmic else "linear")
    axes.set_xlim(view.low, view.high)
    axes.set_ylim(view.height_limits(diagram.points))
    axes.set_xlabel(plain(diagram.vary), size=11)
    axes.set_ylabel(f"{MEASURES[view.measure]} of {plain(view.species)}", size=11)
    axes.set_title(title, **VERBATIM)
    open_frame(axes)


def choose_points(diagram: Diagram, view: View, wanted: int | Sequence[int]) -> list[Point]:
    """The points with these numbers, or at most this many, spread over the patterned branches."""
    if not isinstance(wanted, Integral):
        return _numbered(diagram, wanted)
    if (count := int(wanted)) < 0:
        raise InputError(f"The number of thumbnails cannot be negative, as {count} is.")
    # By strength whatever the measure, so that all pictures of a diagram show the same points.
    view = replace(view, measure="std")
    limits = view.height_limits(diagram.points)
    along = [each for branch in diagram.branches for each in branch.points]
    chosen = [
        _typical(patterned, view)
        for branch in diagram.branches
        if (patterned := [each for each in branch.points if not is_uniform(each)])
    ]
    others = [each for each in along if each.kind == "regular" and not is_uniform(each)]
    places, marks = view.shares(others, limits), view.shares(diagram.special, limits)
    hidden = (np.linalg.norm(places[:, None] - marks, axis=2) < MARKER).any(axis=1)
    while others and len(chosen) < count:
        gaps = np.linalg.norm(places[:, None] - view.shares(chosen, limits), axis=2).min(axis=1)
        gaps = np.where(hidden, 0, np.minimum(gaps, places[:, 1]))  # A faint pattern shows little.
        if gaps.max() < APART:
            break
        shown = Counter(each.branch for each in chosen)
        merits = np.where(gaps < APART, 0, gaps) / [shown[each.branch] for each in others]
        chosen.append(others[merits.argmax()])
    numbers = {each.number for each in chosen[:count]}
    return [each for each in along if each.number in numbers]


def _label_points(axes: Axes, shown: Sequence[Point], diagram: Diagram, view: View) -> None:
    """Each number goes to the side of its point that has the most room."""
    size = np.array(axes.bbox.size) / axes.figure.dpi
    limits = axes.get_ylim()
    curves = [view.shares(branch.points, limits) * size for branch in diagram.branches]
    taken = np.concatenate(
        [*curves, *(np.linspace(each[:-1], each[1:], 8).reshape(-1, 2) for each in curves)]
    )
    angles = np.pi / 2 + np.linspace(0, 2 * np.pi, 16, endpoint=False)
    offsets = LABEL_DISTANCE * np.column_stack([np.cos(angles), np.sin(angles)])
    for point, place in zip(shown, view.shares(shown, limits) * size, strict=True):
        spots = place + offsets
        room = np.linalg.norm(spots[:, None] - taken, axis=2).min(axis=1)
        best = np.minimum(room, np.minimum(spots, size - spots).min(axis=1)).argmax()
        taken = np.vstack([taken, spots[best] + 0.4 * offsets])
        colour, (x, y) = colour_of(point.branch), view.places([point])[0]
        axes.plot(x, y, "o", color=colour, markersize=4.5, zorder=5, clip_on=False)
        axes.annotate(
            str(point.number),
            (x, y),
            tuple(72 * offsets[best]),
            va="center",
            color=colour,
            bbox={"pad": 0.5, "facecolor": "none", "edgecolor": "none"},
            arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.6, "shrinkA": 0},
            annotation_clip=False,
            **BADGE,
        )


def _strip_height(scene: Scene, count: int) -> float:
    columns, _, height = _grid(scene, count)
    return math.ceil(count / columns) * (height + HEADING) + FOOT


def _draw_thumbnails(
    figure: Figure, scene: Scene, shown: Sequence[Point], parameter: str, species: str
) -> None:
    """Along the foot of the figure, all on one scale. `scene` has a column for each point."""
    columns, width, height = _grid(scene, len(shown))
    indent = INDENT + (STRIP - columns * (width + GAP) + GAP) / 2
    scene = replace(scene, values=without_rounding(scene.values), labels=[])
    limits = value_limits(scene.values)

    def panel(column: int, row: int, inches: float) -> Axes:
        bottom = FOOT + ((len(shown) - 1) // columns - row) * (height + HEADING)
        box = np.array([indent + column * (width + GAP), bottom, inches, height])
        return figure.add_axes(tuple(box / np.tile(figure.get_size_inches(), 2)))

    colours = None
    for index, point in enumerate(shown):
        row, column = divmod(index, columns)
        axes = panel(column, row, width)
        colours = draw_scene(axes, scene, index, limits, "viridis")
        _name_thumbnail(axes, point, parameter)
        if colours is None:
            for line in axes.lines:
                line.set(color=colour_of(point.branch), linewidth=1.2)
            axes.set(xticks=[], xlabel="")
            axes.tick_params(labelleft=not column, labelsize=8, length=2)
            axes.set_ylabel("" if column else species, size=9, **VERBATIM)
        else:
            axes.set_axis_off()
    if colours is not None:
        bar = figure.colorbar(colours, cax=panel(columns, 0, 0.1))
        style_bar(bar, size=8)
        bar.ax.set_title(species, size=9, **VERBATIM)


def _typical(points: list[Point], view: View) -> Point:
    """A fairly strong pattern, from the longest stable part if there is one."""
    stable = [part for stability, part in stretches(points) if stability == "stable"]
    part = max(stable, key=len, default=points)
    heights = view.places(part)[:, 1]
    return part[np.abs(heights - (heights.min() + 0.6 * np.ptp(heights))).argmin()]


def _name_thumbnail(axes: Axes, point: Point, parameter: str) -> None:
    text = f"{parameter} = {point.value:.4g}"
    axes.set_title(text, size=8.5, color=INK, pad=3, **VERBATIM)
    colour = colour_of(point.branch)
    axes.annotate(
        str(point.number), (0.5, 1), (0, 14), xycoords="axes fraction", color=colour, **BADGE
    )


def _grid(scene: Scene, count: int) -> tuple[int, float, float]:
    """The number of columns, and a thumbnail's width and height in inches."""
    extent = np.ptp(scene.points, axis=0)
    aspect = 1.4 if scene.is_graph else float(extent[0] / extent[1])
    most = COLUMNS if aspect < 1.45 or scene.is_graph else COLUMNS // 2
    columns = math.ceil(count / math.ceil(count / most))
    width = min((STRIP + GAP) / columns - GAP, WIDEST, max(TALLEST * aspect, 1.1))
    return columns, width, float(np.clip(width / aspect, 0.45, TALLEST))


def _numbered(diagram: Diagram, numbers: int | Sequence[int]) -> list[Point]:
    points = {each.number: each for each in diagram.points}
    if isinstance(numbers, str) or not np.iterable(numbers):
        raise InputError(f"thumbnails must be a count or a list of point numbers, not {numbers!r}.")
    for number in numbers:
        if number not in points:
            raise InputError(f"There is no point {number!r}: they run from 0 to {max(points)}.")
    return [points[number] for number in numbers]
