"""Simulate a model on a domain."""

import os
import time
from collections.abc import Mapping
from typing import Any, Literal

import femturing.core.backend  # noqa: F401

from mpi4py import MPI

from femturing.core.arguments import check_flag
from femturing.core.errors import InputError
from femturing.core.interrupts import Interrupts
from femturing.core.parallel import from_root, single_threaded
from femturing.domain import Domain
from femturing.fem.habitat import mean_model
from femturing.fem.resolution import warn_if_coarse
from femturing.fem.space import Space
from femturing.fem.start import initial_state, needs_equilibrium
from femturing.fem.system import State
from femturing.model import Model, load_model
from femturing.model.conditions import Given
from femturing.studies.run import Recorder, Run, claim_folder
from femturing.studies.run.checkpoints import DEFAULT_SECONDS, check_interval
from femturing.studies.run.driver import Driver, Progress
from femturing.studies.run.folder import holding
from femturing.studies.run.habitats import at_nodes
from femturing.studies.run.running import conclude, stepping
from femturing.studies.run.settings import Settings, check_settings
from femturing.studies.run.starts import earlier_run, starts_from
from femturing.studies.setup import DomainSource, fastest_wavelength, suited_domain
from femturing.theory import select_equilibrium


@single_threaded()
def simulate(
    model: Model | str | os.PathLike[str],
    domain: DomainSource | None = None,
    *,
    until: float | Literal["steady"] | None = None,
    mesh_size: float | None = None,
    degree: int = 1,
    assembly: Literal["nodal", "form"] | None = None,
    method: str = "implicit",
    initial: Mapping[str, Any] | Run | str | os.PathLike[str] | None = None,
    near: Mapping[str, float] | None = None,
    periodic: str | None = None,
    dirichlet: Given | None = None,
    flux: Given | None = None,
    robin: Given | None = None,
    noise: float | None = None,
    seed: int | None = None,
    tolerance: float = 1e-4,
    step: float | None = None,
    allow_negative: bool = False,
    snapshots: int = 50,
    petsc_options: str | Mapping[str, object] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint_seconds: float = DEFAULT_SECONDS,
    progress: Progress | None = None,
    comm: MPI.Comm | None = None,
) -> Run:
    """Run a model from its equilibrium with 2% noise, or from `initial`. Collective.

    Args:
        model: A model, a built-in name such as "weak-allee:stripes", or a model file.
        domain: A shape such as "disk:10", a file, a Domain or a DOLFINx mesh.
        until: The end time, or "steady". The default is the preset's, else "steady".
        mesh_size: The edge length, for a domain that is not yet meshed.
        degree: Of the Lagrange elements, 1 or 2.
        assembly: "nodal" (the default at degree 1) or "form".
        method: "implicit", "rkc" (stabilised explicit), or "auto" to switch between them.
        initial: For some or all species, a formula in x, y and z, values by region, a raster, or
            a Python or DOLFINx function. The others start at the equilibrium. Or a run, or its
            folder, to start from its last state; the default domain is then that run's.
        near: A guess that picks one equilibrium among several.
        periodic: The axes along which opposite sides are joined, such as "xy".
        dirichlet: Fixed values on the boundary, such as {"u": 0} or {"left:u": "sin(t)"}.
        flux: Inflows per unit of boundary, keyed in the same way.
        robin: RATE or (RATE, OUTSIDE), for an inflow of RATE (OUTSIDE - species).
        noise: Relative uniform noise on the start. There is none by default with `initial`.
            It is absolute for a signed species that is zero everywhere.
        seed: Of the noise, which is the same on any number of ranks. The default is the
            preset's, else 0.
        tolerance: The relative error allowed in one step.
        step: A fixed step, in place of error control.
        allow_negative: Let every species go negative.
        snapshots: How many states to store after the first.
        petsc_options: Such as "-ksp_monitor -pc_type lu".
        out: The folder for the results. Without one they stay in memory.
        overwrite: Replace the results that `out` holds.
        checkpoint_seconds: The wall time between checkpoints in `out`, for `resume`. One is also
            taken on Ctrl-C or SIGTERM, and at the end.
        progress: Called after each step with the time and the end time, if there is one.
        comm: The ranks to run on. The default is the domain's, else all.

    Raises:
        InputError: Before any long work, if an argument cannot be used.
        ComputationError: If the run cannot go on. Its `run` holds the last good state.
    """
    began = time.perf_counter()
    model = load_model(model)
    earlier = earlier_run(initial, comm or getattr(domain, "comm", MPI.COMM_WORLD))
    initial = starts_from(model, initial if earlier is None else earlier)
    if earlier is not None and domain is None:
        if mesh_size is not None:
            raise InputError("To start from a run on another mesh size, give the domain too.")
        domain = earlier.domain
    settings = check_settings(model, locals())
    interval, overwrite = check_interval(checkpoint_seconds), check_flag("overwrite", overwrite)
    ranks = comm or getattr(domain, "comm", MPI.COMM_WORLD)
    folder = None if out is None else claim_folder(out, ranks, overwrite)
    with holding(folder, ranks):
        domain = suited_domain(model, domain, mesh_size, settings.near, comm)
        domain = domain if periodic is None else domain.with_periodic(periodic)
        space = Space(domain, settings.degree)
        model, settings = at_nodes(model, settings, space)
        mean = mean_model(model, space)
        state = _start(model, mean, space, settings)
        warn_if_coarse(space, fastest_wavelength(mean, settings.near))
        with (
            stepping(model, space, settings, state) as stepper,
            Interrupts(space.comm) as interrupts,
        ):
            recorder = Recorder(out, model, space, vars(settings), overwrite)
            run = Driver(stepper, recorder, settings, progress, interval).run(interrupts, began)
        return conclude(run)


def _start(model: Model, mean: Model, space: Space, settings: Settings) -> State:
    equilibrium = None
    if needs_equilibrium(model, settings.initial):
        equilibrium = _equilibrium(mean, space.domain, settings.near)
    return initial_state(model, space, settings.initial, equilibrium, settings.noise, settings.seed)


def _equilibrium(
    model: Model, domain: Domain, near: Mapping[str, float] | None
) -> dict[str, float]:
    """Coefficients that vary are taken at the domain's centre, at time zero."""
    at = (*domain.bounds.mean(axis=0), 0.0)
    return from_root(domain.comm, lambda: dict(select_equilibrium(model, near, at).state))
