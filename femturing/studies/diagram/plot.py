"""The bifurcation diagram of a continuation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from femturing.core.errors import InputError, unknown
from femturing.core.files import PathLike
from femturing.core.parallel import on_root
from femturing.model.validation import declared_name
from femturing.plots.figures import finish, new_figure, picture_format
from femturing.plots.scene import Scene, make_scene
from femturing.plots.style import INK, VERBATIM, open_frame, plain
from femturing.studies.diagram.plot_branches import MEASURES, View, draw_branches, predictions
from femturing.studies.diagram.plot_thumbnails import (
    choose_points,
    draw_thumbnails,
    label_points,
    strip_height,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from femturing.fem.space import Space
    from femturing.fem.system import State
    from femturing.studies.diagram import Diagram, Point

WIDTH, HEIGHT = 8.5, 4.6  # inches, without the thumbnails
LEFT, RIGHT, BELOW, ABOVE = 0.85, 1.95, 0.6, 0.4


def plot_diagram(
    diagram: Diagram,
    space: Space,
    state: Callable[[Point], State],
    path: PathLike | None = None,
    *,
    species: str | None = None,
    measure: str = "std",
    thumbnails: int | Sequence[int] = 6,
    prediction: bool = True,
    title: str | None = None,
) -> Figure | None:
    """Draw one `measure` (std, mean, min or max) of one `species` along every branch.

    `thumbnails` is the most patterns to show, or the numbers of the points to show. `prediction`
    adds the amplitude equations' curves where they apply. Collective; rank 0 gets the figure.
    """
    if path is not None:
        picture_format(path)
    names = diagram.model.species
    species = names[0] if species is None else declared_name("species", names, species)
    if measure not in MEASURES:
        raise unknown("measure", str(measure), MEASURES)
    if not diagram.points:
        raise InputError("The diagram has no points to draw.")
    view = View(species, measure, min(diagram.range), max(diagram.range))
    shown = choose_points(diagram, view, thumbnails)
    submesh = space.submesh() if shown else None
    fields = [space.gather(state(each)[:, names.index(species)]) for each in shown]

    def draw() -> Figure:
        scene = None if submesh is None else make_scene(submesh, np.array(fields).T)
        figure, axes = _frame(scene, len(shown), on_screen=path is None)
        draw_branches(axes, diagram, view)
        _label_axes(axes, diagram, view, diagram.model.title if title is None else title)
        if prediction:
            _draw_predictions(axes, diagram, view)
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9)
        if scene is not None:
            label_points(axes, shown, diagram, view)
            draw_thumbnails(figure, scene, shown, diagram.vary, view.species)
        return finish(figure, path)

    return on_root(space.comm, draw)


def _frame(scene: Scene | None, count: int, on_screen: bool) -> tuple[Figure, Axes]:
    strip = 0.0 if scene is None else strip_height(scene, count, WIDTH)
    figure = new_figure((WIDTH, HEIGHT + strip), shown=on_screen, layout="none")
    box = np.array([LEFT, strip + BELOW, WIDTH - LEFT - RIGHT, HEIGHT - BELOW - ABOVE])
    return figure, figure.add_axes(tuple(box / np.tile(figure.get_size_inches(), 2)))


def _label_axes(axes: Axes, diagram: Diagram, view: View, title: str) -> None:
    axes.set_xscale("log" if view.logarithmic else "linear")
    axes.set_xlim(view.low, view.high)
    axes.set_ylim(view.height_limits(diagram.points))
    axes.set_xlabel(plain(diagram.vary), size=11)
    axes.set_ylabel(f"{MEASURES[view.measure]} of {plain(view.species)}", size=11)
    axes.set_title(title, **VERBATIM)
    open_frame(axes)


def _draw_predictions(axes: Axes, diagram: Diagram, view: View) -> None:
    for index, curve in enumerate(predictions(diagram, view)):
        label = None if index else "amplitude equations"
        axes.plot(*curve, linestyle=(0, (1, 1.5)), color=INK, linewidth=1.3, label=label, zorder=3)
