"""A run on a line: each species over space and time, beside its last profile."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from femturing.core.files import PathLike
from femturing.plots.field import draw_scene, field_label, value_limits, without_rounding
from femturing.plots.figures import figure_for, finish
from femturing.plots.scene import Scene, make_scene, ordered_segments
from femturing.plots.style import (
    INK,
    add_heading,
    name_coordinates,
    name_panel,
    species_map,
    style_bar,
    style_ticks,
)
from femturing.plots.view import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from femturing.core.submesh import LinearSubmesh

COLUMNS = 1600


def plot_history(
    submesh: LinearSubmesh,
    times: Array,
    fields: Mapping[str, Array],
    *,
    title: str = "",
    scales: Mapping[str, float] | None = None,
    path: PathLike | None = None,
) -> Figure:
    """Each field has a row for each time. The skeleton lies along one axis."""
    figure = figure_for(path, (11, 2.9 * len(fields) + 0.4))
    figure.set_layout_engine("constrained", h_pad=0.1, w_pad=0.08)
    add_heading(figure, title)
    panels = figure.subplots(len(fields), 2, squeeze=False, width_ratios=(1.15, 1))
    # Each snapshot fills the time nearest to it: nothing is invented between two of them.
    steps = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    for index, (name, history) in enumerate(fields.items()):
        past, last = panels[index]
        scale, cmap = (scales or {}).get(name, 0), species_map(index)
        scene = make_scene(submesh, without_rounding(history[-1], scale)[:, None])
        draw_scene(last, scene, 0, value_limits(history[-1], scale), cmap)
        edges, image = _sampled(scene, without_rounding(history, scale))
        low, high = value_limits(history, scale)
        colours = past.pcolormesh(edges, steps, image, cmap=cmap, vmin=low, vmax=high)
        colours.set_rasterized(True)
        style_bar(figure.colorbar(colours, ax=past, pad=0.02))
        name_coordinates(past, scene.axes + "t")
        past.spines[:].set_color(INK)
        style_ticks(past)
        name_panel(past, name)
        name_panel(last, f"{field_label(name, history[-1], scale)} at t = {times[-1]:g}")
    return finish(figure, path)


def _sampled(scene: Scene, history: Array) -> tuple[Array, Array]:
    """The edges of equal columns, and the history at their middles: NaN between pieces."""
    x = scene.points[:, 0]
    edges = np.linspace(x.min(), x.max(), COLUMNS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    segments = ordered_segments(scene)
    left, right = segments[np.searchsorted(x[segments[:, 0]], middles, side="right") - 1].T
    share = (middles - x[left]) / (x[right] - x[left])
    image = history[:, left] * (1 - share) + history[:, right] * share
    return edges, np.where(share <= 1, image, np.nan)
