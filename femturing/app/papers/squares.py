"""Claims about the pattern on a square, and about the onset that it grows from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from femturing.app.papers.study import Study, snapshot_panels
from femturing.model import Model
from femturing.studies.run import Run
from femturing.theory.amplitudes import Amplitudes


class Square(NamedTuple):
    side: float
    mesh_size: float

    def __str__(self) -> str:
        return f"side {self.side:g}, mesh size {self.mesh_size:g}"


@dataclass(frozen=True)
class Case:
    """A run, the paper's words for its outcome, and the pattern classes that fit those words."""

    values: Mapping[str, float]
    until: float
    figure: str = ""
    published: str = ""
    kinds: tuple[str, ...] = ()
    square: Square | None = None
    """In full mode, in place of the series' own."""

    @property
    def name(self) -> str:
        return "-".join(f"{name}-{value:g}" for name, value in self.values.items())

    @property
    def label(self) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.values.items())

    @property
    def claim(self) -> str:
        return f"Pattern at {self.label}" + (f" ({self.figure})" if self.figure else "")


def run_case(
    study: Study, model: Model, case: Case, square: Square, suffix: str = "", **options: Any
) -> Run:
    return study.run(
        case.name + suffix,
        model.with_parameters(case.values),
        f"rectangle:{square.side:g}x{square.side:g}",
        mesh_size=square.mesh_size,
        until=case.until,
        **{"method": "rkc"} | options,
    )


def pattern_series(
    study: Study,
    name: str,
    title: str,
    model: Model,
    cases: Sequence[Case],
    squares: tuple[Square, Square, Square],
    **options: Any,
) -> dict[str, Run]:
    """A row for each case, and a figure of them all. Returns the runs by their cases' names.

    `squares` are for the full mode, the quick mode, and the finer run that follows a disagreement.
    """
    full, quick, fine = squares
    runs, panels, refined = {}, {}, {}
    for case in cases:
        with study.part(case.claim):
            square = study.size(case.square or full, quick)
            run = runs[case.name] = run_case(study, model, case, square, **options)
            panels[f"{case.label}: {run.pattern.kind}"] = run
            note = f"{str(square).capitalize()}: {moments(run)}."
            if not case.kinds:
                study.finding(case.claim, str(run.pattern), note, [run])
                continue
            agrees = run.pattern.kind in case.kinds
            if not agrees and study.quick:
                note += " Not repeated on a finer mesh."
            elif not agrees:
                again = run_case(study, model, case, fine, "-fine", **options)
                refined[f"{case.label}: {again.pattern.kind}"] = again
                note += f" {str(fine).capitalize()}: {again.pattern.kind}, {moments(again)}."
                if not again.resolution.resolved:
                    note += " That finer run is not resolved."
                if again.pattern.kind in case.kinds:
                    note += " The finer run fits the paper, so this verdict is not firm."
            study.statement(case.claim, case.published, str(run.pattern), agrees, note, [run])
    with study.part(f"Figure: {title}"):
        if panels:
            study.series(name, panels, title)
        if refined:
            study.series(f"{name}-finer", refined, f"Mesh size {fine.mesh_size:g}")
    return runs


def evolution(study: Study, name: str, title: str, run: Run, times: Sequence[float]) -> None:
    """A figure of the snapshots nearest to `times`."""
    indices = [int(np.abs(run.times - t).argmin()) for t in times]
    study.series(name, snapshot_panels(run, indices), title, columns=3)


def check_subcritical(study: Study, model: Model, onset: Amplitudes) -> None:
    """On a line, a pattern outlives its instability only if the onset is subcritical."""
    name, line = onset.vary, f"interval:{onset.wavelength / 2:.6g}"
    step = 0.002 * onset.critical * np.sign(onset.slope)
    beyond, species = onset.critical - step, model.species[0]
    start = f"{species}*(1 + 0.3*cos(2*pi*x/{onset.wavelength:.6g}))"
    sizes = []
    for cells in (40, 80):
        run = study.run(
            f"past-onset-{cells}",
            model.with_parameters({name: beyond}),
            line,
            mesh_size=onset.wavelength / 2 / cells,
            initial={species: start},
            until=20 / abs(onset.slope * step),
            method="implicit",
        )
        sizes.append(run.species[species].std)
    study.finding(
        f"A stripe on a line at {name} = {beyond:.6g}, where the uniform state is stable",
        "dies out" if run.pattern.kind == "uniform" else f"persists, std {sizes[1]:.4g}",
        f"It can persist only if g1 < 0. With cells twice as long, the std is {sizes[0]:.4g}.",
        [run],
    )


def moments(run: Run) -> str:
    name = run.model.species[0]
    first = run.species[name]
    return f"{name} has mean {first.mean:.3f} and std {first.std:.3f}"
