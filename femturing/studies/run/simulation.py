"""Simulate a model on a domain."""

import os
import time
from collections.abc import Mapping
from typing import Any, Literal

import femturing.core.backend  # noqa: F401

from mpi4py import MPI

from femturing.core.arguments import check_flag
from femturing.core.errors import InputError
from femturing.core.parallel import single_threaded
from femturing.model import Model, load_model
from femturing.model.conditions import Given
from femturing.studies.run.folder import claiming
from femturing.studies.run.monitor import Controls, Progress
from femturing.studies.run.result import Run
from femturing.studies.run.running import conclude, run_from_start
from femturing.studies.run.settings import RunOptions, check_interval
from femturing.studies.run.starts import earlier_run, starts_from
from femturing.studies.setup import DomainSource, ProblemOptions


@single_threaded()
def simulate(
    model: Model | str | os.PathLike[str],
    domain: DomainSource | None = None,
    *,
    until: float | Literal["steady"] | None = None,
    mesh_size: float | None = None,
    degree: int = RunOptions.degree,
    assembly: Literal["nodal", "form"] | None = None,
    method: str = RunOptions.method,
    initial: Mapping[str, Any] | Run | str | os.PathLike[str] | None = None,
    near: Mapping[str, float] | None = None,
    periodic: str | None = None,
    dirichlet: Given | None = None,
    flux: Given | None = None,
    robin: Given | None = None,
    noise: float | None = None,
    seed: int | None = None,
    tolerance: float = RunOptions.tolerance,
    step: float | None = None,
    allow_negative: bool = RunOptions.allow_negative,
    snapshots: int = RunOptions.snapshots,
    petsc_options: str | Mapping[str, object] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint_seconds: float = RunOptions.checkpoint_seconds,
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
    settings = RunOptions(
        until=until,
        degree=degree,
        assembly=assembly,
        method=method,
        initial=initial,
        near=near,
        dirichlet=dirichlet,
        flux=flux,
        robin=robin,
        noise=noise,
        seed=seed,
        tolerance=tolerance,
        step=step,
        allow_negative=allow_negative,
        snapshots=snapshots,
        petsc_options=petsc_options,
    ).settings(model)
    controls = Controls(
        out=out,
        checkpoint_seconds=check_interval(checkpoint_seconds),
        overwrite=check_flag("overwrite", overwrite),
        progress=progress,
        began=began,
    )
    place = ProblemOptions(
        domain=domain,
        mesh_size=mesh_size,
        degree=settings.degree,
        assembly=assembly,
        near=settings.near,
        periodic=periodic,
        boundaries=settings.boundaries,
        comm=comm,
    )
    with claiming(out, place.ranks, controls.overwrite):
        return conclude(run_from_start(place.problem(model), settings, controls))
