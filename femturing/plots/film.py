"""A run's snapshots as images on one colour scale: the frames of an animation or a report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from femturing.parallel import on_root
from femturing.plots.field import paint_scene, value_limits, without_rounding
from femturing.plots.panels import empty_panels
from femturing.plots.pixels import Pixels
from femturing.plots.scene import make_scene
from femturing.plots.view import Array
from femturing.results import space_of, state_of

if TYPE_CHECKING:
    from femturing.fem.skeleton import Skeleton
    from femturing.results import Run

DOTS_PER_INCH = 100


def film_run(run: Run, use: Callable[[float, Image.Image], None], most: int | None = None) -> None:
    """Hand each snapshot's time and picture to `use`, on rank 0. Collective.

    Of more than `most` snapshots an even choice is drawn, with the first and the last.
    """
    space, count = space_of(run), len(run.times)
    chosen = np.linspace(0, count - 1, min(count, most or count)).round().astype(int).tolist()
    # A last state that has blown up would leave all the others in one colour.
    scaled = chosen[:-1] if run.status == "failed" and chosen[1:] else chosen
    local = [_extremes(state_of(run, index)) for index in scaled]
    extremes = np.concatenate(space.comm.allreduce(local))
    limits = dict(zip(run.model.species, map(value_limits, extremes.T), strict=True))
    titles = [f"{run.model.title} at t = {t:g}" for t in run.times]
    skeleton = space.skeleton()

    def start() -> Film:
        assert skeleton is not None
        return Film(skeleton, limits, max(titles, key=len))

    def draw(index: int, values: Array | None) -> None:
        assert film is not None and values is not None
        use(float(run.times[index]), film.frame(values, titles[index]))

    film = on_root(space.comm, start)
    for index in chosen:
        on_root(space.comm, partial(draw, index, space.gather(state_of(run, index))))


def _extremes(state: Array) -> Array:
    finite = np.isfinite(state)
    low = state.min(axis=0, where=finite, initial=np.inf)
    return np.array([low, state.max(axis=0, where=finite, initial=-np.inf)])


class Film:
    """Draws the axes and colour bars once, and only the fields for each frame."""

    def __init__(
        self, skeleton: Skeleton, limits: Mapping[str, tuple[float, float]], longest_title: str
    ) -> None:
        self._skeleton = skeleton
        scene = make_scene(skeleton, np.zeros((len(skeleton.points), 1)))
        figure, self._panels = empty_panels(scene, list(limits.items()), longest_title, False)
        figure.set_dpi(DOTS_PER_INCH)
        self._title = figure.texts[0]
        self._title.set_text("")
        self._canvas = FigureCanvasAgg(figure)
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(figure.bbox)
        self._pixels, self._light = None, None
        if scene.cells.shape[1] == 3:
            on_page = self._panels[0][0].transData.transform(scene.points)
            self._pixels = Pixels(scene, *np.ceil(np.ptp(on_page, axis=0)).astype(int).tolist())
            if scene.light is not None:
                self._light = np.nan_to_num(self._pixels.sample(scene.light))[..., None]

    def frame(self, values: Array, title: str) -> Image.Image:
        """`values` has a row for each node and a column for each panel."""
        flat = np.column_stack([without_rounding(column) for column in values.T])
        scene = make_scene(self._skeleton, flat)
        self._canvas.restore_region(self._background)
        for column, (axes, colours) in enumerate(self._panels):
            outline = list(axes.collections)
            if self._pixels is None or colours is None:
                paint_scene(axes, scene, column, colours)
            else:
                rgba = colours.to_rgba(self._pixels.sample(scene.values[:, column]), bytes=True)
                if self._light is not None:
                    rgba[..., :3] = rgba[..., :3] * self._light
                axes.imshow(rgba, extent=self._pixels.extent, origin="lower", interpolation="none")
            for artist in [*axes.images, *axes.lines, *axes.collections]:
                axes.draw_artist(artist)
                if artist not in outline:
                    artist.remove()
        self._title.set_text(title)
        self._canvas.figure.draw_artist(self._title)
        return Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB")
