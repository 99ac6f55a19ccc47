"""The stability of any state, from the full coupled linearisation."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.arguments import check_flag, check_whole
from femturing.core.arrays import Floats
from femturing.core.errors import ComputationError, FemturingError, InputError
from femturing.core.files import PathLike
from femturing.core.parallel import collectively, from_root, single_threaded, warn_once
from femturing.fem.habitat import mean_model
from femturing.fem.problem import Problem
from femturing.fem.resolution import FAINT, Gauge
from femturing.fem.space import Space
from femturing.fem.system import State, System, root_mean_square, summarise
from femturing.model import Model, Needs, normal_form
from femturing.model.conditions import BoundaryConditions, Given, varies_in_time
from femturing.solvers.continuation.sizes import negative_species, relative_norm
from femturing.solvers.continuation.steady import newton_refine
from femturing.solvers.eigen.errors import WaveError
from femturing.solvers.eigen.pencil import CoupledPencil
from femturing.solvers.eigen.rightmost import Eigenpairs, Rightmost
from femturing.studies.result import boundary_record, species_functions
from femturing.studies.run import Run, problem_of, state_of
from femturing.studies.run.recorder import NOT_CALLED_STEADY
from femturing.studies.run.series import sizes_over_time
from femturing.studies.run.simulation import simulate
from femturing.studies.setup import DomainSource, ProblemOptions
from femturing.studies.source import load_source, ranks_of
from femturing.studies.spectra.folder import STABILITY, check_folder
from femturing.studies.spectra.separation import Laplacian, separated_eigenpairs, uses_habitat
from femturing.studies.spectra.stability_result import Polishing, Stability, coupled_mode
from femturing.studies.verification import (
    Finding,
    MeshChoice,
    band_edge,
    carried,
    companion,
    mode_indicator,
    of_state,
    of_waves,
    safety,
    unstable_edge,
    warning,
    worst,
)
from femturing.theory import check_diffusion, select_equilibrium

__all__ = ["Stability", "stability"]

# The search itself would take anisotropy, but `check_diffusion` could not tell if it is well posed.
HANDLES = Needs.NOTHING

MAX_COUNT = 500
UNSTEADY = 0.05  # of the slowest eigenvalue: a larger residual norm draws a warning
FAR = 0.1  # of a species' scale: polishing that moves the state further draws a warning
DIED_OUT = 1e-4  # of a species' peak over the run
MOST_NODES = 60_000  # on a mesh that nobody fixed
MOST_VALUES = 40_000  # in the cells of the companion, on which the search is repeated

type Search = Callable[[Problem, System, State], tuple[Eigenpairs, int]]
"""Gives the eigenpairs about a state, and the number that grow."""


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
        mesh_size: For a model: the edge length, for a domain that is not yet meshed. If neither
            you nor the preset gives one, a mesh is chosen that resolves the state and its modes.
        degree: For a model: of the elements, as for `simulate`. It is chosen too, if the mesh is.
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
    if not result.resolution.resolved:
        message = warning("This analysis", result.resolution, of_run=isinstance(loaded, Run))
        warn_once(result.domain.comm, message)
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result


def _about_model(model: Model, options: ProblemOptions, count: int) -> Stability:
    if varies_in_time(normal_form(model), options.boundaries.parse(model)):
        raise InputError(
            "The model's coefficients or boundaries vary in time, so it has no steady state. "
            "Simulate it, and give the run instead."
        )
    problem, near = options.problem(model), dict(options.near or {}) or None

    def compute(on: Problem) -> Stability:
        return _about_equilibrium(on, near, count) or _about_steady_state(on, near, count)

    if not options.leaves_mesh_open(problem):
        return compute(problem)
    choice = MeshChoice(options, model, MOST_NODES)
    return choice.solve(choice.first(problem, _unstable_edge(problem, near)), compute)


def _of_band(space: Space, k2: float) -> Finding:
    return of_waves(k2, WaveError(space)(k2))


def _unstable_edge(problem: Problem, near: dict[str, float] | None) -> float:
    mean = mean_model(problem.model, problem.space)
    return from_root(problem.comm, lambda: unstable_edge(mean, near, problem.space))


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

        def search(on: Problem, system: System, state: State) -> tuple[Eigenpairs, int]:
            modes = laplacian if on is problem else Laplacian(on, equilibrium)
            known = separated_eigenpairs(system, state, equilibrium, modes, count)
            return known or _rightmost(system, 0.0, state, count)

        scales = _species_scales(system, state, 0.0)
        band = _of_band(problem.space, band_edge(equilibrium.bands))
        return _analyse(problem, system, 0.0, state, scales, about, search, band)


def _about_steady_state(
    problem: Problem, near: Mapping[str, float] | None, count: int
) -> Stability:
    """About the state that a run without noise ends in."""
    options = boundary_record(problem)
    options |= {"degree": problem.space.degree, "near": near}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = simulate(
            problem.model, problem.domain, until="steady", noise=0, snapshots=1, **options
        )
    if run.resolution.resolved:  # Otherwise the analysis gives its own advice.
        for each in caught:
            warnings.warn(each.message, stacklevel=2)
    if run.status == "interrupted":
        raise KeyboardInterrupt
    # The mesh may lack the modes that should grow. The way to the state does not matter.
    band = _of_band(problem.space, _unstable_edge(problem, dict(near or {}) or None))
    if run.status == "steady" or run.message == NOT_CALLED_STEADY:
        with suppress(ComputationError):
            return _about_run(run, count, polished=True, known=band)
    return _about_run(run, count, polished=False, known=band)


def _about_run(run: Run, count: int, polished: bool, known: Finding | None = None) -> Stability:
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
        if known is None:
            flat = (summarise(system, state).std <= FAINT * scales).all()
            near = dict(zip(run.model.species, system.totals(state) / system.measure, strict=True))
            known = _of_band(problem.space, _unstable_edge(problem, near) if flat else 0.0)

        def search(on: Problem, system: System, state: State) -> tuple[Eigenpairs, int]:
            if polished and on is not problem:
                state, _ = newton_refine(system, state, scales)
            return _rightmost(system, run.t, state, count)

        if not polished:
            about = f"the state at t = {run.t:g}"
            return _analyse(problem, system, run.t, state, scales, about, search, known, True)
        steady, steps = newton_refine(system, state, scales)
        moved = relative_norm(system, steady - state, scales)
        before, after = (_residual_norm(system, 0.0, each, scales) for each in (state, steady))
        result = _analyse(problem, system, run.t, steady, scales, "the steady state", search, known)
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
    search: Search,
    band: Finding,
    as_it_is: bool = False,
) -> Stability:
    """`as_it_is` says that `search` does not compute the state anew on another space."""
    with collectively(problem.comm):
        check_diffusion(problem.model, state, problem.space.points, t)
    pairs, unstable = search(problem, system, state)
    with closing(Gauge(problem)) as gauge:
        own = of_state(gauge, problem.space, state, scales)
        parts = (_larger_part(problem, each) for each in pairs.vectors)
        of_modes = np.array([mode_indicator(gauge, problem.space, x, scales) for x in parts])
    deciding = Finding(float(of_modes[: unstable + pairs.neutral + 1].max()))
    with closing(CoupledPencil(system, t, state)) as pencil:
        rates = safety(problem.space.degree) * (pencil.spectral_scale + np.abs(pairs.values))
    notes = []
    if (other := _on_companion(problem, state, search)) is None:
        errors = rates * (of_modes + own.error)
    else:
        errors = safety(problem.space.degree) * _gaps(pairs.values, other[0].values)
        errors += as_it_is * rates * own.error
        if bool(unstable) != bool(other[1]) and pairs.complete and other[0].complete:
            notes.append(
                "The leading growth rate is within the mesh's error of zero, so a finer mesh may "
                "change the verdict."
            )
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
        notes=(*_warnings(problem, pairs, residual), *notes),
        resolution=worst([band, own, deciding]).on(problem.space),
        _problem=problem,
        _errors=tuple((errors + pairs.rounding).tolist()),
    )


def _rightmost(system: System, t: float, state: State, count: int) -> tuple[Eigenpairs, int]:
    with closing(Rightmost(system)) as solver:
        pairs = solver.solve(t, state, count=count, spare=1)
    return pairs, pairs.unstable


def _on_companion(problem: Problem, state: State, search: Search) -> tuple[Eigenpairs, int] | None:
    """None if that would take too long, or fails."""
    with suppress(FemturingError), warnings.catch_warnings(action="ignore"):
        if other := companion(problem, MOST_VALUES):
            with closing(other.system()) as system:
                return search(other, system, carried(problem.space, state, other.space))
    return None


def _gaps(values: NDArray[np.complex128], others: NDArray[np.complex128]) -> Floats:
    """Between two lists from right to left. Neighbours may have changed places."""
    nearest = np.abs(values[:, None] - others).min(axis=1)
    places = np.minimum(np.arange(len(values)), len(others) - 1)
    return np.asarray(np.maximum(nearest, np.abs(values.real - others.real[places])))


def _larger_part(problem: Problem, vector: NDArray[np.complex128]) -> State:
    """The real part, in the phase that makes it largest."""
    square = problem.comm.allreduce(complex((vector * vector).sum()))
    return np.ascontiguousarray((vector * np.exp(-0.5j * np.angle(square))).real)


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
