"""The bifurcation diagram of the uniform state in one parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from femturing.core.files import PathLike
from femturing.plots.figures import figure_for, finish
from femturing.plots.style import VERBATIM
from femturing.theory.family import Axis
from femturing.theory.regimes_plot import REGIMES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from femturing.theory.thresholds import Thresholds

MARKERS = {"turing": "o", "hopf": "s", "wave": "D", "fold": "^", "branch": "X"}
MOST_PANELS = 6


def plot_thresholds(result: Thresholds, path: PathLike | None = None) -> Figure:
    species = result.model.species[:MOST_PANELS]
    figure = figure_for(path, (8.5, 1.6 + 1.8 * len(species)))
    panels = figure.subplots(len(species), sharex=True, squeeze=False)[:, 0]
    for index, axes in enumerate(panels):
        for values, states, regimes in result.profiles:
            for name in dict.fromkeys(regimes):
                # One sample more at the end of each stretch joins it to the next.
                shown = (regimes == name) | np.append(False, regimes[:-1] == name)
                label, colour, _ = REGIMES[name]
                style = "--" if name in ("saddle", "unstable") else "-"
                heights = np.where(shown, states[:, index], np.nan)
                axes.plot(values, heights, style, color=colour, linewidth=2, label=label)
        for each in result:
            name = each.kind.title() if each.kind in ("turing", "hopf") else each.kind
            label = f"{name} at {each.value:.6g}"
            point = each.value, each.state[species[index]]
            axes.axvline(each.value, color="#dddddd", linewidth=0.8, zorder=0)
            axes.plot(*point, MARKERS[each.kind], color="black", mfc="white", label=label, zorder=3)
        heights = np.concatenate([part.states[:, index] for part in result.profiles])
        low, middle, high = np.quantile(heights, [0, 0.5, 1])
        if low > 0 and high > 100 * middle:
            axes.set_yscale("log")
        elif high - low < 1e-9 * abs(high):
            axes.set_ylim(sorted([0, 2 * high]))
        axes.set_ylabel(species[index])
    scale = "log" if Axis(result.vary, *result.range).logarithmic else "linear"
    panels[-1].set(xscale=scale, xlim=result.range, xlabel=result.vary)
    mode = "" if result.k2 is None else f", mode k² = {result.k2:g}"
    panels[0].set_title(f"Equilibrium of {result.model.title}{mode}", **VERBATIM)
    handles, labels = panels[0].get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    figure.legend(unique.values(), unique, loc="outside right center", frameon=False)
    return finish(figure, path)
