"""The figure of a diagram: its axes, the patterns below, and the numbers that tie the two."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from femturing.core.errors import InputError
from femturing.core.files import PathLike
from femturing.plots.field import draw_scene, value_limits, without_rounding
from femturing.plots.figures import finish, new_figure
from femturing.plots.scene import Scene
from femturing.plots.style import INK, VERBATIM, open_frame, plain, style_bar
from femturing.studies.diagram.plot_branches import (
    MEASURES,
    View,
    colour_of,
    draw_branches,
    is_uniform,
    predictions,
    stretches,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from femturing.studies.diagram.diagram import Diagram, Point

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
