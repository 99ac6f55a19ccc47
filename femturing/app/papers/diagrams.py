"""Figures of the linear theory, for `Study.figure`."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from femturing.model import Model
from femturing.theory import select_equilibrium
from femturing.theory.regimes import RegimeMap
from femturing.theory.regimes_plot import draw_regime_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def regimes_with_runs(
    regimes: RegimeMap, runs: Iterable[tuple[float, float]], title: str
) -> "Callable[[Figure], None]":
    def draw(figure: "Figure") -> None:
        axes = figure.add_subplot(title=title)
        handles = draw_regime_map(axes, regimes)
        x, y = zip(*runs, strict=True)
        handles += axes.plot(x, y, "ko", markersize=3.5, label="simulated")
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)

    return draw


def draw_curves(
    axes: "Axes", models: Mapping[str, Model], k2_max: float, determinant: bool = False
) -> None:
    """For each labelled model, the growth rate or det(J - k² D) against k²."""
    from matplotlib import colormaps

    k2 = np.linspace(0, k2_max, 400)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(models)))
    axes.axhline(0, color="0.45", linewidth=0.8)
    for (label, model), colour in zip(models.items(), colours, strict=True):
        state = select_equilibrium(model)
        values = state.eigenvalues(k2).prod(axis=1).real if determinant else state.growth(k2)
        axes.plot(k2, values, color=colour, label=label)
    axes.set(xlim=(0, k2_max), xlabel="squared wavenumber $k^2$")
    axes.set_ylabel("det$(J - k^2 D)$" if determinant else "growth rate")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
