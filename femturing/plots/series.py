"""A run's statistics against time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from femturing.files import PathLike
from femturing.plots.figures import figure_for, finish
from femturing.plots.style import CURVE, GROWING, open_frame, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from femturing.results import Run


def plot_series(run: Run, path: PathLike | None = None) -> Figure:
    """Each species' mean and range, beside its deviation in space, where growth is a line."""
    names, t = run.model.species, run.series["t"]
    figure = figure_for(path, (11, 0.7 + 1.9 * len(names)))
    panels = figure.subplots(len(names), 2, sharex=True, squeeze=False)
    for name, (level, spread) in zip(names, panels, strict=True):
        mean, std, low, high = (run.series[f"{name}_{m}"] for m in ("mean", "std", "min", "max"))
        marker = "o" if len(t) == 1 else ""
        band = level.fill_between(t, low, high, color=CURVE, alpha=0.2, lw=0, label="min to max")
        band.set_rasterized(len(t) > 5000)
        level.plot(t, mean, color=CURVE, marker=marker, label="mean")
        level.set_ylabel(plain(name))
        if len(t) and low.min() > 0 and high.max() > 1000 * np.median(high[: 1 + len(t) // 10]):
            level.set_yscale("log")
        spread.plot(t, std, color=GROWING, marker=marker)
        spread.set_ylabel(f"std of {plain(name)}")
        if np.any(std > 0) and np.nanmax(std) > 30 * std[std > 0].min():
            spread.set_yscale("log", nonpositive="mask")
    for axes in panels.flat:
        open_frame(axes)
        axes.grid(color="0.92")
        axes.margins(x=0)
    for axes in panels[-1]:
        axes.set_xlabel("time")
    panels[0, 0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    panels[0, 1].set_title("standard deviation in space", size=10)
    return finish(figure, path)
