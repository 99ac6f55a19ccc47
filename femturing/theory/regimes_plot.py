"""The map of regimes over two parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from femturing.core.files import PathLike
from femturing.plots.figures import figure_for, finish
from femturing.plots.style import VERBATIM

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from femturing.theory.regimes import RegimeMap

# The label, a strong colour for lines and a pale one for areas.
REGIMES = {
    "stable": ("stable", "#2a8c62", "#dff0e4"),
    "turing": ("Turing", "#1565b0", "#b4d3f0"),
    "hopf": ("Hopf", "#c8372d", "#f7c6b8"),
    "turing-hopf": ("Turing–Hopf", "#7d4aa8", "#d8c4ea"),
    "wave": ("wave", "#c78a00", "#fbe7a1"),
    "saddle": ("saddle", "#777777", "#cccccc"),
    "unstable": ("unstable", "#8a5a33", "#dcc5a8"),
    "ill-posed": ("ill-posed", "#444444", "#999999"),
    "none": ("no equilibrium", "#bbbbbb", "#f4f4f4"),
}
CURVES = {
    "turing": ("Turing curve", REGIMES["turing"][1], "-"),
    "hopf": ("Hopf curve", REGIMES["hopf"][1], "-"),
    "wave": ("wave curve", REGIMES["wave"][1], "-"),
    "fold": ("fold", "#222222", "-"),
    "existence": ("limit of existence", "#222222", "--"),
}


def plot_regime_map(result: RegimeMap, path: PathLike | None = None) -> Figure:
    figure = figure_for(path, (8, 5.4))
    axes = figure.add_subplot()
    handles = draw_regime_map(axes, result)
    own = [result.model.parameters[axis.name] for axis in (result.x, result.y)]
    if all(a.low <= value <= a.high for a, value in zip((result.x, result.y), own, strict=True)):
        handles += axes.plot(*own, "k*", markersize=9, label="the model's values", clip_on=False)
    axes.set_title(f"Regimes of {result.model.title}", **VERBATIM)
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    return finish(figure, path)


def draw_regime_map(axes: Axes, result: RegimeMap) -> list[Artist]:
    """Draw the regions and curves behind whatever else the axes get. Returns legend handles."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    from femturing.theory.regimes import fine_regimes

    raster = fine_regimes(result)
    present = [name for name in REGIMES if (raster == name).any()]
    codes = sum(code * (raster == name) for code, name in enumerate(present))
    sides = np.linspace(0, 1, len(raster) + 1)
    axes.pcolormesh(
        result.x.at(sides),
        result.y.at(sides),
        np.asarray(codes),
        cmap=ListedColormap([REGIMES[name][2] for name in present]),
        vmin=-0.5,
        vmax=len(present) - 0.5,
        rasterized=True,
        zorder=0,
    )
    handles: dict[str, Artist] = {
        name: Patch(facecolor=REGIMES[name][2], edgecolor="#999999", label=REGIMES[name][0])
        for name in present
    }
    for curve in result.boundaries:
        label, colour, style = CURVES[curve.kind]
        (handles[label],) = axes.plot(curve.x, curve.y, style, c=colour, label=label, zorder=0.5)
    for letter, axis in (("x", result.x), ("y", result.y)):
        scale = "log" if axis.logarithmic else "linear"
        axes.set(**{f"{letter}scale": scale, f"{letter}label": axis.name})
        axes.set(**{f"{letter}lim": (axis.low, axis.high)})
    return list(handles.values())
