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
    controls = list(dict.fromkeys(map(_time_control, error.runs)))
    for control, colour in zip(controls, style.DISTINCT, strict=False):
        rows = sorted((r for r in error.runs if _time_control(r) == control), key=lambda r: r.nodes)
        for key, name in (("F", "difference"), ("M", "mean"), ("S", "std"), ("W", "wavelength")):
            points = [(row.nodes, y) for row in rows if (y := getattr(row, name)) is not None]
            points = [point for point in points if key != "F" or point[1] > 0]
            nodes, values = zip(*points, strict=True) if points else ((), ())
            panels[key].plot(nodes, values, "o-", color=colour, label=control, ms=5)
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
        label = f"estimated error of the result, {percent(error.estimate)}"
        axes.axhline(error.estimate, color=style.INK, ls=":", lw=1.5, label=label)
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
