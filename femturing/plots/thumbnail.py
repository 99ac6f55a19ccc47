"""A small picture of one field, without axes or text."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from femturing.core.files import PathLike
from femturing.plots.field import draw_field, value_limits
from femturing.plots.figures import new_figure, save_figure
from femturing.plots.view import Array

if TYPE_CHECKING:
    from femturing.core.submesh import LinearSubmesh

INCHES = 1.25
LEAST_CONTRAST = 0.02  # of the field's size, so that a fading ripple does not look like a pattern


def save_thumbnail(submesh: LinearSubmesh, values: Array, scale: float, path: PathLike) -> None:
    """`scale` is a size that the field once had."""
    low, high = value_limits(values, scale)
    margin = max(0, LEAST_CONTRAST * max(abs(low), abs(high), scale) - (high - low)) / 2
    floor = 0 if np.all(values >= -1e-6 * scale) else -np.inf
    figure = new_figure((INCHES, INCHES), layout="none")
    axes = figure.add_axes((0, 0, 1, 1))
    draw_field(axes, submesh, values, limits=(max(low - margin, floor), high + margin))
    axes.set_axis_off()
    save_figure(figure, path)
