"""What a new run and a resumed one share. All is collective."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from femturing.core.errors import ComputationError
from femturing.core.parallel import closing_together, warn_once
from femturing.fem.assembly import build_system
from femturing.fem.space import Space
from femturing.fem.system import State
from femturing.model import Model
from femturing.model.conditions import parse_conditions
from femturing.solvers.options import options_in_force
from femturing.solvers.time.stepper import Stepper
from femturing.studies.run import Run
from femturing.studies.run.folder import PICTURE
from femturing.studies.run.settings import Settings


@contextmanager
def stepping(model: Model, space: Space, settings: Settings, start: State) -> Iterator[Stepper]:
    conditions = parse_conditions(model, settings.dirichlet, settings.flux, settings.robin)
    with options_in_force(settings.petsc_options, space.comm):
        system = build_system(model, space, settings.assembly, conditions=conditions)
        with closing_together(space.comm, system):
            stepper = Stepper(
                system,
                start,
                method=settings.method,
                tolerance=settings.tolerance,
                step=settings.step,
                allow_negative=settings.allow_negative,
            )
            with closing_together(space.comm, stepper):
                yield stepper


def conclude(run: Run) -> Run:
    for note in run.notes:
        warn_once(run.domain.comm, note)
    if run.folder is not None:
        save_picture(run, run.folder)
    if run.status == "failed":
        kept = "" if run.folder is None else f" Its last good state is in {run.folder}."
        raise ComputationError(run.message + kept, run)
    return run


def save_picture(run: Run, folder: Path) -> None:
    run.plot(folder / PICTURE)
    gc.collect()  # Figures are cycles, and a dozen would pile up before Python freed them.
