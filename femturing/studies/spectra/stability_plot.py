"""Eigenvalues in the complex plane, beside the shapes of the leading modes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from femturing.core.files import PathLike
from femturing.plots.field import draw_field
from femturing.plots.figures import figure_for, finish
from femturing.plots.style import (
    CURVE,
    GROWING,
    INK,
    SIGNED_MAP,
    VERBATIM,
    add_heading,
    open_frame,
    style_bar,
    style_ticks,
)
from femturing.plots.view import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from femturing.core.submesh import LinearSubmesh


def plot_eigenvalues(
    values: Array,
    unstable: int,
    submesh: LinearSubmesh,
    shapes: Mapping[int, tuple[str, Array]],
    *,
    title: str = "",
    path: PathLike | None = None,
) -> Figure:
    """The first `unstable` values grow. `shapes` gives a species and its field for some values."""
    rows = 2 if len(shapes) > 2 else 1
    columns = max(math.ceil(len(shapes) / rows), 1)
    figure = figure_for(path, (5.2 + 2.9 * columns, 2.4 + 1.7 * rows))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    add_heading(figure, title)
    halves = figure.add_gridspec(1, 2, width_ratios=[4.4, 2.9 * columns], wspace=0.06)
    _draw_plane(figure.add_subplot(halves[0]), values, unstable)
    grid, panels, colours = halves[1].subgridspec(rows, columns), [], None
    for place, (index, (name, field)) in enumerate(shapes.items()):
        panels.append(axes := figure.add_subplot(grid[place]))
        colours = draw_field(axes, submesh, field, limits=(-1, 1), cmap=SIGNED_MAP)
        if colours is not None:
            axes.set_axis_off()
        elif place + columns < len(shapes):
            axes.set_xlabel("")
        value = values[index]
        text = f"{value.real:.3g}" + (f" ± {value.imag:.3g}i" if value.imag else "")
        label = f"{name} in mode {index}\nλ = {text.replace('-', '−')}"
        axes.set_title(label, size=10, color=INK, **VERBATIM)
    if colours is not None:
        bar = figure.colorbar(
            colours, ax=panels, shrink=0.6, ticks=[-1, 0, 1], label="shape / peak"
        )
        style_bar(bar)
    return finish(figure, path)


def _draw_plane(axes: Axes, values: Array, unstable: int) -> None:
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.axhline(0, color="0.85", linewidth=0.8)
    for part, label, colour, marker in (
        (values[:unstable], "growing", GROWING, "^"),
        (values[unstable:], "not growing", CURVE, "o"),
    ):
        if len(part):
            label = f"{label} ({len(part)})"
            axes.plot(part.real, part.imag, marker, color=colour, alpha=0.8, label=label)
    height = 1.25 * (np.abs(values.imag).max(initial=0) or np.abs(values).max(initial=0) or 1)
    axes.set_ylim(-height, height)
    axes.set_xlabel("growth rate, Re λ", color=INK)
    axes.set_ylabel("frequency, Im λ", color=INK)
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(scilimits=(-3, 4))
    open_frame(axes)
    style_ticks(axes)
    if len(values):
        axes.legend(frameon=False, fontsize=9, ncols=2, loc="lower left", bbox_to_anchor=(0.1, 1))
