"""A sequence of patterns in one figure."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from mpi4py import MPI

from femturing.core.parallel import on_root
from femturing.plots.field import draw_field, uniform_value, value_limits, without_rounding
from femturing.plots.figures import save_figure
from femturing.plots.style import INK, add_heading, style_bar
from femturing.studies.run import Run, space_of, state_of

PANEL_INCHES = (3.9, 3.55)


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
