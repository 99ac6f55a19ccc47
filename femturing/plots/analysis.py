"""The figure of a linear analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING

from femturing.plots.dispersion import draw_dispersion
from femturing.plots.figures import figure_for, finish
from femturing.plots.phase import Portrait
from femturing.plots.style import open_frame, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from femturing.files import PathLike
    from femturing.theory.analysis import Analysis


def plot_analysis(analysis: Analysis, path: PathLike | None = None) -> Figure:
    figure = figure_for(path, (13, 4.8))
    phase, series, curve = figure.subplots(1, 3)
    portrait = Portrait(analysis)
    portrait.draw_phase(phase)
    portrait.draw_series(series)
    title = plain(analysis.model.title)
    if analysis.selected:
        draw_dispersion(curve, analysis.selected)
        curve.set_title("Dispersion relation")
        title += f": {analysis.selected.regime}"
    else:
        curve.text(0.5, 0.5, "No equilibrium is selected,\nso no dispersion curve.", ha="center")
        curve.set_axis_off()
    for axes in (phase, series, curve):
        open_frame(axes)
        axes.title.set_fontsize(10.5)
        handles, labels = axes.get_legend_handles_labels()
        if entries := dict(zip(labels, handles, strict=True)):
            axes.legend(
                entries.values(),
                entries.keys(),
                loc="upper center",
                bbox_to_anchor=(0.5, -0.14),
                ncols=2 if axes is curve else 3,
                fontsize=8.5,
                frameon=False,
            )
    figure.suptitle(title + (", bistable" if analysis.bistable else ""))
    return finish(figure, path)
