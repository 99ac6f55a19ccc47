"""The stability of any state, from the full coupled linearisation."""

from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from femturing.core.arguments import check_flag, check_whole
from femturing.core.arrays import Floats
from femturing.core.errors import ComputationError, InputError
from femturing.core.files import PathLike
from femturing.core.parallel import collectively, from_root, single_threaded, warn_once
from femturing.fem.problem import Problem
from femturing.fem.system import State, System, root_mean_square
from femturing.model import Model, Needs, normal_form
from femturing.model.conditions import BoundaryConditions, Given, varies_in_time
from femturing.solvers.continuation.sizes import negative_species, relative_norm
from femturing.solvers.continuation.steady import newton_refine
from femturing.solvers.eigen.rightmost import Eigenpairs, Rightmost
from femturing.studies.result import boundary_record, species_functions
from femturing.studies.run import Run, problem_of, state_of
from femturing.studies.run.series import sizes_over_time
from femturing.studies.run.simulation import simulate
from femturing.studies.setup import DomainSource, ProblemOptions
from femturing.studies.source import load_source, ranks_of
from femturing.studies.spectra.folder import STABILITY, check_folder
from femturing.studies.spectra.separation import Laplacian, separated_eigenpairs, uses_habitat
from femturing.studies.spectra.stability_result import Polishing, Stability, coupled_mode
from femturing.theory import check_diffusion, select_equilibrium

__all__ = ["Stability", "stability"]

# The search itself would take anisotropy, but `check_diffusion` could not tell if it is well posed.
HANDLES = Needs.NOTHING

MAX_COUNT = 500
UNSTEADY = 0.05  # of the slowest eigenvalue: a larger residual norm draws a warning
FAR = 0.1  # of a species' scale: polishing that moves the state further draws a warning
DIED_OUT = 1e-4  # of a species' peak over the run


@single_threaded()
def stability(
    source: Run | Model | PathLike,
    domain: DomainSource | None = None,
    *,
    count: int = 6,
    polish: bool = False,
    mesh_size: float | None = None,
    degree: int | None = None,
    near: Mapping[str, float] | None = None,
    periodic: str | None = None,
    dirichlet: Given | None = None,
    flux: Given | None = None,
    robin: Given | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: MPI.Comm | None = None,
) -> Stability:
    """The rightmost eigenvalues about a run's last state or a model's steady state. Collective.

    Args:
        source: A run, a run folder, or a model. A model is taken at its equilibrium, or, if its
            habitat or boundaries allow none, at the steady state that it reaches from its start.
        domain: For a model: a shape such as "disk:10", a file, a Domain or a DOLFINx mesh.
        count: The least number of eigenvalues to find. All that grow are counted in any case.
        polish: For a run: first turn its last state into the steady state beside it.
        mesh_size: For a model: the edge length, for a domain that is not yet meshed.
        degree: For a model: of the Lagrange elements, 1 (the default) or 2.
        near: For a model: a guess that picks one equilibrium among several.
        periodic: For a model: the axes along which opposite sides are joined.
        dirichlet: Fixed values on the boundary, such as {"u": 0} or {"left:u": 0}.
        flux: Inflows per unit of boundary, keyed in the same way.
        robin: RATE or (RATE, OUTSIDE), for an inflow of RATE (OUTSIDE - species).
        out: A folder for the picture, the numbers and the modes for ParaView.
        overwrite: Replace the results that `out` holds.
        comm: The ranks to run on. The default is the run's or the domain's, else all.
    """
    count = check_whole("count", count, 1, MAX_COUNT)
    polish = check_flag("polish", polish)
    options = ProblemOptions(
        domain=domain,
        mesh_size=mesh_size,
        degree=degree,
        near=near,
        periodic=periodic,
        boundaries=BoundaryConditions.given(dirichlet, flux, robin),
        comm=comm,
    )
    check_folder(STABILITY, out, overwrite, ranks_of(source, options))
    loaded = load_source(source, options)
    normal_form(loaded.model if isinstance(loaded, Run) else loaded).require(HANDLES, "`stability`")
    if isinstance(loaded, Run):
        result = _about_run(loaded, count, polished=polish)
    else:
        result = _about_model(loaded, options, count)
    for note in result.notes:
        warn_once(result.domain.comm, note)
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result


def _about_model(model: Model, options: ProblemOptions, count: int) -> Stability:
    if varies_in_time(normal_form(model), options.boundaries.parse(model)):
        raise InputError(
            "The model's coefficients or boundaries vary in time, so it has no steady state. "
            "Simulate it, and give the run instead."
        )
    problem, near = options.problem(model), options.near
    return _about_equilibrium(problem, near, count) or _about_steady_state(problem, near, count)


def _about_equilibrium(
    problem: Problem, near: Mapping[str, float] | None, count: int
) -> Stability | None:
    """None if the habitat or the boundaries allow no uniform state."""
    model = problem.model
    if normal_form(model).depends_on_space or uses_habitat(model, problem.conditions):
        return None
    with closing(problem.system()) as system:
        try:
            equilibrium = from_root(problem.comm, lambda: select_equilibrium(model, near))
        except InputError:
            if problem.conditions:  # They can set a steady state where the kinetics have none.
                return None
            raise
        laplacian = Laplacian(problem, equilibrium)
        if not laplacian.satisfied:
            return None
        values = {name: float(equilibrium.state[name]) for name in model.species}
        check_diffusion(model, list(values.values()))
        state = np.tile(list(values.values()), (system.shape[0], 1))
        about = "the equilibrium " + ", ".join(f"{k} = {v:.6g}" for k, v in values.items())
        known = separated_eigenpairs(system, state, equilibrium, laplacian, count)
        scales = _species_scales(system, state, 0.0)
        return _analyse(problem, system, 0.0, state, scales, about, count, known)


def _about_steady_state(
    problem: Problem, near: Mapping[str, float] | None, count: int
) -> Stability:
    """About the state that a run without noise ends in."""
    options = boundary_record(problem)
    options |= {"degree": problem.space.degree, "near": near}
    run = simulate(problem.model, problem.domain, until="steady", noise=0, snapshots=1, **options)
    if run.status == "interrupted":
        raise KeyboardInterrupt
    if run.status == "steady":
        with suppress(ComputationError):
            return _about_run(run, count, polished=True)
    return _about_run(run, count, polished=False)


def _about_run(run: Run, count: int, polished: bool) -> Stability:
    problem = problem_of(run)
    if polished and problem.depends_on_time:
        raise InputError(
            "The run's coefficients or boundaries vary in time, so it has no steady state to "
            "polish it into."
        )
    with closing(problem.system()) as system:
        state = np.ascontiguousarray(state_of(run))
        peaks = [sizes_over_time(run.series, name).max(initial=0) for name in run.model.species]
        scales = _species_scales(system, state, np.array(peaks))
        if not polished:
            about = f"the state at t = {run.t:g}"
            return _analyse(problem, system, run.t, state, scales, about, count)
        steady, steps = newton_refine(system, state, scales)
        moved = relative_norm(system, steady - state, scales)
        before, after = (_residual_norm(system, 0.0, each, scales) for each in (state, steady))
        result = _analyse(problem, system, run.t, steady, scales, "the steady state", count)
        notes = list(result.notes)
        if moved > FAR:
            notes.append(
                f"Polishing moved the state by {moved:.0%} of its size. This steady state "
                "may not be the one that the run was heading for."
            )
        if names := negative_species(system, steady, scales):
            notes.append(f"The steady state has a negative density of {' and '.join(names)}.")
        return replace(result, polishing=Polishing(steps, moved, before, after), notes=tuple(notes))


def _analyse(
    problem: Problem,
    system: System,
    t: float,
    state: State,
    scales: Floats,
    about: str,
    count: int,
    known: tuple[Eigenpairs, int] | None = None,
) -> Stability:
    """`known` holds the eigenpairs and the number that grow, if they need no search."""
    with collectively(problem.comm):
        check_diffusion(problem.model, state, problem.space.points, t)
    if known is None:
        with closing(Rightmost(system)) as solver:
            pairs = solver.solve(t, state, count=count, spare=1)
        unstable = pairs.unstable
    else:
        pairs, unstable = known
    residual = _residual_norm(system, t, state, scales)
    return Stability(
        about=about,
        fields=species_functions(problem, state),
        modes=tuple(
            coupled_mode(problem, *each)
            for each in zip(pairs.values, pairs.residuals, pairs.vectors, strict=True)
        ),
        unstable=unstable,
        neutral=pairs.neutral,
        complete=pairs.complete,
        drift=residual,
        notes=tuple(_warnings(problem, pairs, residual)),
        _problem=problem,
    )


def _species_scales(system: System, state: State, peaks: Floats | float) -> Floats:
    """Each species' own size, however small, so that a rare invader's growth is seen.

    One that has died out is measured against the size that it once had.
    """
    sizes = root_mean_square(system, state)
    sizes = np.where(sizes < DIED_OUT * peaks, peaks, sizes)
    return np.where(sizes > 0, sizes, 1.0)


def _residual_norm(system: System, t: float, state: State, scales: Floats) -> float:
    """The fastest rate of change of a species, relative to its scale."""
    rhs = np.empty(system.shape)
    system.rhs(t, state, rhs)
    return relative_norm(system, rhs / system.mass_diagonal, scales)


def _warnings(problem: Problem, pairs: Eigenpairs, residual: float) -> Iterator[str]:
    sizes = np.abs(pairs.values)
    slowest = min(sizes[sizes > pairs.rounding], default=0.0)
    if not residual <= max(UNSTEADY * slowest, pairs.rounding):
        yield (
            f"The state is not steady: it changes at a relative rate of {residual:.2g}, against "
            f"{slowest:.2g} for the slowest mode. The eigenvalues may not tell its fate. "
            "Run it for longer, or polish it."
        )
    if problem.depends_on_time:
        yield "The coefficients vary in time. They are frozen at the run's last instant."
    if not pairs.complete:
        yield (
            f"The search stopped with {pairs.unstable} growing eigenvalues, and may have missed "
            "the rightmost. There are too many, or they lie too close together, as when a species "
            "does not move. A larger count lets it go further."
        )
