"""The patterns under a bifurcation diagram, and the numbers that tie them to its points."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from femturing.core.errors import InputError
from femturing.plots.field import draw_scene, value_limits, without_rounding
from femturing.plots.scene import Scene
from femturing.plots.style import INK, VERBATIM, style_bar
from femturing.studies.diagram.plot_branches import View, colour_of, is_uniform, stretches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from femturing.studies.diagram import Diagram, Point

APART = 0.1  # of the axes: nearer points would show the same pattern twice
MARKER = 0.02  # of the axes: the room that a special point takes
COLUMNS = 6
# In inches.
LEFT, RIGHT, GAP, HEADING, FOOT = 0.5, 0.85, 0.14, 0.44, 0.15
WIDEST, TALLEST = 2.4, 1.6
LABEL_DISTANCE = 0.24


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


def label_points(axes: Axes, shown: Sequence[Point], diagram: Diagram, view: View) -> None:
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
            textcoords="offset points",
            ha="center",
            va="center",
            size=9,
            weight="bold",
            color=colour,
            bbox={"pad": 0.5, "facecolor": "none", "edgecolor": "none"},
            arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.6, "shrinkA": 0},
            annotation_clip=False,
        )


def strip_height(scene: Scene, count: int, page: float) -> float:
    columns, _, height = _grid(scene, count, page)
    return math.ceil(count / columns) * (height + HEADING) + FOOT


def draw_thumbnails(
    figure: Figure, scene: Scene, shown: Sequence[Point], parameter: str, species: str
) -> None:
    """Along the foot of the figure, all on one scale. `scene` has a column for each point."""
    page = figure.get_size_inches()
    columns, width, height = _grid(scene, len(shown), page[0])
    indent = LEFT + (page[0] - LEFT - RIGHT - columns * (width + GAP) + GAP) / 2
    scene = replace(scene, values=without_rounding(scene.values), labels=[])
    limits = value_limits(scene.values)

    def panel(column: int, row: int, inches: float) -> Axes:
        bottom = FOOT + ((len(shown) - 1) // columns - row) * (height + HEADING)
        box = np.array([indent + column * (width + GAP), bottom, inches, height])
        return figure.add_axes(tuple(box / np.tile(page, 2)))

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
    axes.annotate(
        str(point.number),
        (0.5, 1),
        (0, 14),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="center",
        size=9,
        weight="bold",
        color=colour_of(point.branch),
    )


def _grid(scene: Scene, count: int, page: float) -> tuple[int, float, float]:
    """The number of columns, and a thumbnail's width and height in inches."""
    extent = np.ptp(scene.points, axis=0)
    aspect = 1.4 if scene.is_graph else float(extent[0] / extent[1])
    most = COLUMNS if aspect < 1.45 or scene.is_graph else COLUMNS // 2
    columns = math.ceil(count / math.ceil(count / most))
    width = min((page - LEFT - RIGHT + GAP) / columns - GAP, WIDEST, max(TALLEST * aspect, 1.1))
    return columns, width, float(np.clip(width / aspect, 0.45, TALLEST))


def _numbered(diagram: Diagram, numbers: int | Sequence[int]) -> list[Point]:
    points = {each.number: each for each in diagram.points}
    if isinstance(numbers, str) or not np.iterable(numbers):
        raise InputError(f"thumbnails must be a count or a list of point numbers, not {numbers!r}.")
    for number in numbers:
        if number not in points:
            raise InputError(f"There is no point {number!r}: they run from 0 to {max(points)}.")
    return [points[number] for number in numbers]
