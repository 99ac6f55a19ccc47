"""The figure of a run's convergence."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from femturing.core.files import PathLike
from femturing.plots import style
from femturing.plots.figures import figure_for, finish
from femturing.studies.run.convergence import ErrorEstimate, Row, percent


def plot_convergence(error: ErrorEstimate, path: PathLike | None) -> Figure:
    figure = figure_for(path, (9.5, 4.2))
    panels = figure.subplot_mosaic("FM;FS;FW", width_ratios=(3, 2), sharex=True)
    # The line joins the most accurate run on each mesh.
    ranked = sorted(error.runs, key=lambda row: (row.nodes, -row.tolerance, -(row.step or 0)))
    joined = list({row.nodes: row for row in ranked}.values())
    for key, name in (("F", "difference"), ("M", "mean"), ("S", "std"), ("W", "wavelength")):
        values = {row: getattr(row, name) for row in ranked}
        if key == "F":
            values = {row: error.estimate if y is None else y or None for row, y in values.items()}
        axes = panels[key]
        axes.plot([row.nodes for row in joined], [values[row] for row in joined], color="0.7")
        for control, colour in zip(
            dict.fromkeys(map(_time_control, ranked)), style.DISTINCT, strict=False
        ):
            rows = [row for row in ranked if _time_control(row) == control]
            axes.plot(
                [r.nodes for r in rows], [values[r] for r in rows], "o", color=colour, label=control
            )
    _draw_errors(panels["F"], error)
    for key, label in (("M", "mean"), ("S", "standard\ndeviation"), ("W", "wavelength")):
        panels[key].set_ylabel(label)
        panels[key].ticklabel_format(axis="y", useOffset=False)
        panels[key].margins(y=0.25)
    panels["M"].set_title("First species" + ", averaged over time" * error.diverges, size=10)
    for axes in panels.values():
        style.open_frame(axes)
        style.style_ticks(axes)
    for key in "FW":
        panels[key].set_xlabel("nodes")
    return finish(figure, path)


def _draw_errors(axes: Axes, error: ErrorEstimate) -> None:
    axes.set(xscale="log", yscale="log", ylabel="share of the pattern's standard deviation")
    axes.axhline(error.target, color=style.INK, ls="--", lw=1, label="target")
    if error.estimate > 0:
        best = [row.nodes for row in error.runs if row.difference is None]
        label = f"estimated error of the result, {percent(error.estimate)}"
        axes.plot(best, [error.estimate], "o", ms=13, mfc="none", color=style.INK, label=label)
    degrees = " and ".join(map(str, sorted({row.degree for row in error.runs})))
    axes.set_title(f"Difference from the most accurate run (degree {degrees})", size=10)
    nodes = [row.nodes for row in error.runs]
    multiples = (1, 2, 5) if max(nodes) > 5 * min(nodes) else (1, 1.5, 2, 3, 5, 7)
    axes.xaxis.set_major_locator(LogLocator(subs=multiples))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.0f}"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: percent(y)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    low, high = axes.get_ylim()
    axes.set_ylim(low / 3, high * 3)
    axes.legend(frameon=False, fontsize=9)


def _time_control(row: Row) -> str:
    return f"tolerance {row.tolerance:g}" if row.step is None else f"step {row.step:g}"
