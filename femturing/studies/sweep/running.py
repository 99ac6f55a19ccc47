"""Run the cases of a sweep that its folder does not yet hold."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from numbers import Real
from pathlib import Path
from typing import Any

import femturing.core.backend  # noqa: F401

from mpi4py import MPI

from femturing.core.errors import ComputationError, InputError
from femturing.core.files import PathLike, locked, named_folder, write_text
from femturing.core.interrupts import Interrupts
from femturing.core.parallel import collectively, from_root, on_root
from femturing.model import Model, load_model
from femturing.studies.setup import DomainSource
from femturing.studies.sweep import folder as files
from femturing.studies.sweep.case import FAILED, PENDING, Case
from femturing.studies.sweep.grid import Seeds, Values
from femturing.studies.sweep.plan import Plan, make_plan
from femturing.studies.sweep.pool import share
from femturing.studies.sweep.result import Sweep, load_sweep
from femturing.studies.sweep.table import csv_text
from femturing.studies.sweep.worker import Worker, collecting_new_objects


def sweep(
    model: Model | PathLike,
    vary: Mapping[str, Values] | None = None,
    *,
    out: PathLike,
    domains: DomainSource | Sequence[DomainSource] | None = None,
    seeds: Seeds | None = None,
    mesh_size: float | None = None,
    keep_runs: bool = False,
    time_limit: float | None = None,
    retry: bool = False,
    overwrite: bool = False,
    progress: Callable[[float, float | None], None] | None = None,
    comm: MPI.Comm | None = None,
    **options: Any,
) -> Sweep:
    """Simulate every combination of parameter values, seeds and domains. Collective.

    Each case is a serial run on whichever rank is free. A case that fails is recorded with its
    cause. The same call again runs only the cases that `out` does not yet hold.

    Args:
        model: A model, a built-in name such as "weak-allee:stripes", or a model file.
        vary: For each parameter, its values: numbers, "LO:HI:COUNT" or "LO:HI:COUNT:log".
        out: The folder for the results.
        domains: A domain as for `simulate`, or a list of them.
        seeds: A seed of the noise, or several. The default is the preset's, else 0.
        mesh_size: The default is the preset's, else a tenth of the shortest predicted wavelength.
        keep_runs: Store a whole run folder for each case.
        time_limit: The seconds after which a case counts as failed.
        retry: Run the failed cases again.
        overwrite: Discard the sweep that `out` holds, and start afresh.
        progress: Called on rank 0 with the number of cases done, and of all.
        comm: The ranks to run on. The default is all.
        options: Those of `simulate`, such as `until`, `near` and `method`.

    Raises:
        InputError: Before any case runs, if no case could start or `out` holds another sweep.
        ComputationError: If every case failed, or the results cannot be written.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if time_limit is not None and not (isinstance(time_limit, Real) and 0 < time_limit < math.inf):
        raise InputError(f"The time limit must be a positive number, not {time_limit!r}.")
    folder = comm.bcast(named_folder(out))
    sources = list(domains) if isinstance(domains, list | tuple) else [domains]
    plan = make_plan(load_model(model), vary, seeds, sources, mesh_size, options, comm)

    with ExitStack() as stack:
        on_root(comm, lambda: stack.enter_context(locked(folder, "sweep")))
        cases = from_root(comm, lambda: _open(folder, plan, bool(keep_runs), overwrite))
        with collectively(comm):
            if not (folder / files.CASES).is_dir():
                raise InputError(f"Rank {comm.rank} cannot see {folder}. Use a shared folder.")
        wanted = (PENDING, FAILED) if retry else (PENDING,)
        todo = [_afresh(case) for case in cases if case.status in wanted]
        done = itertools.count(len(cases) - len(todo))

        def tick() -> None:
            if progress is not None and comm.rank == 0:
                progress(next(done), len(cases))

        tick()
        # A signal first ends this rank's case. All ranks raise it once the table is written.
        with Interrupts(comm) as anywhere:
            with Interrupts(MPI.COMM_SELF) as here, collecting_new_objects():
                worker = Worker(plan, folder, keep_runs, time_limit, here.requested)
                share(comm, worker.complete, todo, tick)
            anywhere.requested()
            result = from_root(comm, lambda: _tabulate(folder))
        on_root(comm, lambda: result.plot(folder / files.DIAGRAM))
    if all(case.status == FAILED for case in result.cases):
        raise ComputationError(
            f"Every case failed; {folder / files.TABLE} has the causes. The first: "
            f"{result.cases[0].message}"
        )
    return result


def _open(folder: Path, plan: Plan, keep_runs: bool, overwrite: bool) -> list[Case]:
    with warnings.catch_warnings(action="ignore"):  # Each case gets its own.
        identity = plan.identity(keep_runs)
    files.claim(folder, identity, overwrite)
    return _tabulate(folder).cases


def _afresh(case: Case) -> Case:
    return Case(number=case.number, parameters=case.parameters, seed=case.seed, domain=case.domain)


def _tabulate(folder: Path) -> Sweep:
    result = load_sweep(folder)
    write_text(folder / files.TABLE, csv_text(result.cases, [*result.vary], result.model.species))
    return result
