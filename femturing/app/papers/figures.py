"""The figures that several papers share: of the linear theory, and of sequences of patterns."""

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from femturing.core.parallel import on_root
from femturing.model import Model
from femturing.plots.field import draw_field, uniform_value, value_limits, without_rounding
from femturing.plots.figures import save_figure
from femturing.plots.style import INK, add_heading, style_bar
from femturing.studies.run import Run, space_of, state_of
from femturing.theory import Dispersion, select_equilibrium
from femturing.theory.dispersion_plot import draw_dispersion
from femturing.theory.regimes import RegimeMap
from femturing.theory.regimes_plot import draw_regime_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


PANEL_INCHES = (3.9, 3.55)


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


def dispersion_panels(
    states: Mapping[str, Dispersion], rows: int = 1, title_size: int | None = None, **legend: Any
) -> "Callable[[Figure], None]":
    """A panel for each titled state."""

    def draw(figure: "Figure") -> None:
        panels = figure.subplots(rows, len(states) // rows).flat
        for axes, (title, state) in zip(panels, states.items(), strict=True):
            draw_dispersion(axes, state)
            axes.set_title(title, {"size": title_size} if title_size else None)
            axes.legend(frameon=False, **legend)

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


def snapshot_panels(run: Run, indices: Iterable[int]) -> dict[str, tuple[Run, int]]:
    """Snapshots labelled with their times, for `Study.series`."""
    return {f"t = {run.times[index]:g}": (run, index) for index in indices}


def draw_sequence(
    path: Path,
    runs: Mapping[str, Run | tuple[Run, int]],
    title: str,
    species: str | None,
    columns: int | None,
    comm: MPI.Comm,
) -> None:
    """One species, by default the first, with a colour scale for each panel. Collective."""
    panels = []
    for label, entry in runs.items():
        run, index = entry if isinstance(entry, tuple) else (entry, None)
        name = species or run.model.species[0]
        gathered = space_of(run).gather(state_of(run, index))
        values = None if gathered is None else gathered[:, run.model.species.index(name)]
        is_judged = index is None and name == run.model.species[0]
        if values is not None and is_judged and run.pattern.kind == "uniform":
            # What is left of the noise would fill the colour scale, and look like a pattern.
            values = np.full_like(values, values.mean())
        first_size = float(np.abs(run.series[f"{name}_max"][0]))
        panels.append((label, name, space_of(run).submesh(), values, first_size))

    def draw() -> None:
        from matplotlib.figure import Figure
        from matplotlib.layout_engine import ConstrainedLayoutEngine

        across = columns or math.ceil(len(panels) / math.ceil(len(panels) / 4))
        down = math.ceil(len(panels) / across)
        width, height = PANEL_INCHES
        layout = ConstrainedLayoutEngine(h_pad=0.09, w_pad=0.07, compress=True)
        figure = Figure(figsize=(across * width, down * height + 0.3), layout=layout)
        add_heading(figure, title)
        for place, (label, name, submesh, values, scale) in enumerate(panels, 1):
            assert submesh is not None and values is not None
            axes = figure.add_subplot(down, across, place)
            limits, level = value_limits(values, scale), uniform_value(values, scale)
            colours = draw_field(axes, submesh, without_rounding(values, scale), limits=limits)
            flat = "" if level is None else f"\n{name} = {level:.6g} everywhere"
            axes.set_title(label + flat, size=10.5, color=INK)
            if colours is None:
                axes.set_ylabel(name, style="italic")
            else:
                bar = figure.colorbar(colours, ax=axes, shrink=0.85, pad=0.02)
                bar.ax.set_title(name, style="italic", size=10, color=INK)
                bar.ax.ticklabel_format(axis="y", useOffset=False)
                style_bar(bar, size=8)
        save_figure(figure, path)

    on_root(comm, draw)
