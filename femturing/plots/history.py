"""A run on a line: each species over space and time, beside its last profile."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from femturing.files import PathLike
from femturing.plots.field import INK, draw_scene, uniform_value, value_limits, without_rounding
from femturing.plots.figures import new_figure, picture_format, save_figure
from femturing.plots.panels import COLOUR_MAPS
from femturing.plots.scene import Array, Scene, make_scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from femturing.fem.skeleton import Skeleton

COLUMNS = 1600


def plot_history(
    skeleton: Skeleton,
    times: Array,
    fields: Mapping[str, Array],
    *,
    title: str = "",
    scales: Mapping[str, float] | None = None,
    path: PathLike | None = None,
) -> Figure:
    """Each field has a row for each time. The skeleton lies along one axis."""
    if path is not None:
        picture_format(path)
    figure = new_figure((11, 2.9 * len(fields) + 0.4), shown=path is None)
    figure.set_layout_engine("constrained")
    figure.suptitle(title, size=13, color=INK, parse_math=False, usetex=False)
    panels = figure.subplots(len(fields), 2, squeeze=False, width_ratios=(1.15, 1))
    # Each snapshot fills the time nearest to it: nothing is invented between two of them.
    steps = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    for index, (name, history) in enumerate(fields.items()):
        past, last = panels[index]
        scale, cmap = (scales or {}).get(name, 0), COLOUR_MAPS[index % len(COLOUR_MAPS)]
        scene = make_scene(skeleton, without_rounding(history[-1], scale)[:, None])
        draw_scene(last, scene, 0, value_limits(history[-1], scale), cmap)
        edges, image = _sampled(scene, without_rounding(history, scale))
        low, high = value_limits(history, scale)
        colours = past.pcolormesh(edges, steps, image, cmap=cmap, vmin=low, vmax=high)
        colours.set_rasterized(True)
        bar = figure.colorbar(colours, ax=past, pad=0.02)
        bar.ax.spines[:].set_visible(False)
        past.set_xlabel(scene.axes, color=INK, style="italic")
        past.set_ylabel("t", color=INK, style="italic", rotation=0, va="center", labelpad=8)
        past.spines[:].set_color(INK)
        for axes in (past, bar.ax):
            axes.tick_params(color=INK, labelcolor=INK, labelsize=9)
        level = uniform_value(history[-1], scale)
        now = name if level is None else f"{name} = {level:.6g} everywhere"
        for axes, label in ((past, name), (last, f"{now} at t = {times[-1]:g}")):
            axes.set_title(label, size=12, weight="bold", color=INK, parse_math=False, usetex=False)
    if path is not None:
        save_figure(figure, path)
    return figure


def _sampled(scene: Scene, history: Array) -> tuple[Array, Array]:
    """The edges of equal columns, and the history at their middles: NaN between pieces."""
    x = scene.points[:, 0]
    edges = np.linspace(x.min(), x.max(), COLUMNS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    segments = np.take_along_axis(scene.cells, np.argsort(x[scene.cells], axis=1), axis=1)
    segments = segments[np.argsort(x[segments[:, 0]])]
    left, right = segments[np.searchsorted(x[segments[:, 0]], middles, side="right") - 1].T
    share = (middles - x[left]) / (x[right] - x[left])
    image = history[:, left] * (1 - share) + history[:, right] * share
    return edges, np.where(share <= 1, image, np.nan)
