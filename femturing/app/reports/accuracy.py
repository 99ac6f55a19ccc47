"""The sections of a run's report on its resolution, its error and its probes."""

from functools import partial

from matplotlib.figure import Figure

from femturing.core.files import PathLike
from femturing.fem.resolution import RESOLVED
from femturing.plots.figures import figure_for, finish
from femturing.plots.markup import picture, shown, table, tag
from femturing.plots.style import DISTINCT, open_frame, plain
from femturing.studies.run import Run, space_of
from femturing.studies.run.convergence import ErrorEstimate, percent
from femturing.studies.run.series import probe_column


def accuracy_section(run: Run) -> str:
    space = space_of(run)
    verdict = f"With degree {space.degree} and {space.size:,} nodes, the run is {run.resolution}."
    meaning = (
        "An error is the root mean square difference from the exact solution at the end, as a "
        "share of the pattern's standard deviation, for the worst species. A run is resolved if "
        f"it is within {percent(RESOLVED)}."
    )
    if run.error is None:
        meaning += " The indicator is a rough guide from this run alone; --accuracy measures it."
    return tag("p", verdict) + tag("p", meaning) + (_error(run.error) if run.error else "")


def _error(error: ErrorEstimate) -> str:
    text = (
        f"The estimated error is {percent(error.estimate)}: {percent(error.space)} in space and "
        f"{percent(error.time)} in time. That is {'within' if error.reached else 'not within'} "
        f"the target of {percent(error.target)}."
    )
    if error.flags:
        text += f" The cheapest run known to meet the target has the options {error.flags}."
    legend = (
        "Each row is a run. The difference is from the most accurate run, and the statistics are "
        "those of the first species."
    )
    if error.diverges:
        legend += (
            " These runs do not converge to one solution, so rely on the statistics. The means and "
            "standard deviations are averages over the second half of each run."
        )
    head = "degree", "mesh size", "nodes", "tolerance", "seconds", "difference"
    rows = (
        (
            row.degree,
            f"{row.mesh_size:.3g}",
            f"{row.nodes:,}",
            row.tolerance if row.step is None else f"step {row.step:g}",
            f"{row.seconds:.2f}",
            None if row.difference is None else percent(row.difference),
            row.mean,
            row.std,
            row.wavelength,
            row.pattern,
        )
        for row in error.runs
    )
    return (
        tag("p", text)
        + table((*head, "mean", "std", "wavelength", "class"), rows)
        + tag("p", legend)
        + picture(error.plot, "The differences between the runs, against their numbers of nodes")
    )


def probes_section(run: Run) -> str:
    if not run.probes:
        return ""
    names = run.model.species
    rows = ((_place(probe["at"]), *(probe[name] for name in names)) for probe in run.probes)
    return (
        tag("p", f"The values at t = {run.t:g}, and their histories.")
        + table(("probe at", *names), rows)
        + picture(partial(_plot_probes, run), "Each species at the probes, against time")
    )


def _plot_probes(run: Run, path: PathLike) -> Figure:
    names, t = run.model.species, run.series["t"]
    figure = figure_for(path, (9, 0.9 + 1.9 * len(names)))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for name, axes in zip(names, panels, strict=True):
        axes.set_prop_cycle(color=DISTINCT)
        for index, probe in enumerate(run.probes):
            values = run.series[probe_column(name, index)]
            axes.plot(t, values, marker="o" * (len(t) == 1), label=_place(probe["at"]))
        axes.set_ylabel(plain(name))
        axes.margins(x=0)
        open_frame(axes)
    panels[-1].set_xlabel("time")
    if len(run.probes) <= len(DISTINCT):  # Beyond these, a colour no longer names one probe.
        figure.legend(
            handles=panels[0].lines, title="probe at", loc="outside right upper", frameon=False
        )
    return finish(figure, path)


def _place(at: list[float]) -> str:
    return ", ".join(map(shown, at))
