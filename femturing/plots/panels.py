"""A figure with a panel for each field."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from femturing.core.files import PathLike
from femturing.plots.field import (
    field_label,
    frame_scene,
    paint_scene,
    value_limits,
    without_rounding,
)
from femturing.plots.figures import finish, new_figure, picture_format
from femturing.plots.scene import Scene, make_scene
from femturing.plots.style import INK, add_heading, name_panel, species_map, style_bar
from femturing.plots.view import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

    from femturing.core.submesh import LinearSubmesh

INCHES_PER_LETTER = 0.11
# Room around a panel for its ticks, labels and colour bar, in inches.
LEFT, RIGHT, BELOW, ABOVE, HEADING = 0.85, 1.0, 0.55, 0.4, 0.4


def plot_fields(
    submesh: LinearSubmesh,
    fields: Mapping[str, Array],
    *,
    title: str = "",
    scales: Mapping[str, float] | None = None,
    path: PathLike | None = None,
) -> Figure:
    """Draw named nodal fields side by side, and save them if there is a path.

    A field that has fallen to rounding size beside its entry in `scales` is shown as zero.
    """
    if path is not None:
        picture_format(path)
    scales = {name: (scales or {}).get(name, 0) for name in fields}
    shown = [without_rounding(values, scales[name]) for name, values in fields.items()]
    scene = make_scene(submesh, np.column_stack(shown))
    headings = [
        (field_label(name, values, scales[name]), value_limits(values, scales[name]))
        for name, values in fields.items()
    ]
    figure, panels = empty_panels(scene, headings, title, shown=path is None)
    for index, (axes, colours) in enumerate(panels):
        paint_scene(axes, scene, index, colours)
    return finish(figure, path)


def empty_panels(
    scene: Scene, headings: Sequence[tuple[str, tuple[float, float]]], title: str, shown: bool
) -> tuple[Figure, list[tuple[Axes, ScalarMappable | None]]]:
    """A framed panel with a colour bar for each label and its limits."""
    count, (width, height) = len(headings), _panel_size(scene)
    pitch_x, pitch_y = LEFT + width + (0.3 if scene.is_graph else RIGHT), BELOW + height + ABOVE
    columns = 1 if scene.is_graph and count < 5 else _columns(count, pitch_x, pitch_y)
    rows = math.ceil(count / columns)
    size = max(columns * pitch_x, INCHES_PER_LETTER * len(title)), rows * pitch_y + HEADING
    indent = LEFT + (size[0] - columns * pitch_x) / 2
    figure = new_figure(size, shown=shown, layout="none")
    add_heading(figure, title, y=1 - 0.15 / size[1])
    panels = []
    for index, (label, limits) in enumerate(headings):
        row, column = divmod(index, columns)
        left, bottom = column * pitch_x + indent, (rows - 1 - row) * pitch_y + BELOW
        axes = figure.add_axes(
            (left / size[0], bottom / size[1], width / size[0], height / size[1])
        )
        colours = frame_scene(axes, scene, limits, species_map(index))
        name_panel(axes, label)
        if colours is not None:
            _add_colour_bar(figure, axes, colours, width, height)
        panels.append((axes, colours))
    return figure, panels


def _panel_size(scene: Scene) -> tuple[float, float]:
    """Width and height in inches: the same area for any shape, within limits."""
    if scene.is_graph:
        return 7.5, 1.9
    extent = np.ptp(scene.points, axis=0)
    aspect = float(extent[0] / extent[1])
    width = min(math.sqrt(15 * aspect), 9, 6 * aspect)
    return max(width, 0.8), max(width / aspect, 0.9)


def _columns(count: int, width: float, height: float) -> int:
    """The number of columns that gives a full, landscape figure."""

    def misfit(columns: int) -> float:
        rows = math.ceil(count / columns)
        empty = 1 - count / (rows * columns)
        return abs(math.log(columns * width / (rows * height) / 1.8)) + 3 * empty

    return min(range(1, count + 1), key=misfit)


def _add_colour_bar(
    figure: Figure, axes: Axes, colours: ScalarMappable, width: float, height: float
) -> None:
    box = axes.get_position(original=True)
    length = box.height * min(1, max(0.8, 1.5 / height))
    inch = box.width / width
    place = (box.x1 + 0.14 * inch, box.y0 + (box.height - length) / 2, 0.13 * inch, length)
    bar = figure.colorbar(colours, cax=figure.add_axes(place))
    style_bar(bar)
    bar.ax.ticklabel_format(axis="y", scilimits=(-3, 5))
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.get_offset_text().set(size=8, color=INK)
