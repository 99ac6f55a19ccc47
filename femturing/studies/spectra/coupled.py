"""The stability of any state, from the full coupled linearisation."""

from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.arguments import check_flag, check_whole
from femturing.core.errors import ComputationError, InputError
from femturing.core.files import PathLike
from femturing.core.parallel import collectively, from_root, single_threaded, warn_once
from femturing.fem.assembly import build_system
from femturing.fem.space import Space
from femturing.fem.summary import root_mean_square, summarise
from femturing.fem.system import State, System
from femturing.model import Model, reduced_equations
from femturing.model.conditions import Condition, Given, parse_conditions, varies_in_time
from femturing.solvers.continuation.endings import NEGATIVE
from femturing.solvers.continuation.polish import polish
from femturing.solvers.eigen.rightmost import Eigenpairs, Rightmost
from femturing.studies.run import Run, space_of, state_of
from femturing.studies.run.series import sizes_over_time
from femturing.studies.run.simulation import simulate
from femturing.studies.setup import DomainSource
from femturing.studies.source import Boundaries, Setup, boundaries_of, names_run
from femturing.studies.spectra.description import boundary_record
from femturing.studies.spectra.folder import claim_folder
from femturing.studies.spectra.separation import Laplacian, separated_eigenpairs, uses_habitat
from femturing.studies.spectra.stability_result import Polishing, Stability, coupled_mode
from femturing.theory import check_diffusion, select_equilibrium

FAR = 0.1  # of a species' size


def drift(system: System, t: float, state: State, scales: NDArray[np.float64]) -> float:
    """The fastest rate of change of a species, relative to its scale. Collective."""
    rate = np.empty(system.shape)
    system.rhs(t, state, rate)
    return _relative_size(system, rate / system.mass_diagonal, scales)


def polished_state(
    system: System, state: State, scales: NDArray[np.float64]
) -> tuple[State, Polishing]:
    """Collective."""
    steady, steps = polish(system, state, scales)
    before, after = (drift(system, 0.0, each, scales) for each in (state, steady))
    return steady, Polishing(steps, _relative_size(system, steady - state, scales), before, after)


def polishing_doubts(
    system: System, steady: State, scales: NDArray[np.float64], polishing: Polishing
) -> list[str]:
    """Collective."""
    notes = []
    if polishing.moved > FAR:
        notes.append(
            f"Polishing moved the state by {polishing.moved:.0%} of its size. This steady state "
            "may not be the one that the run was heading for."
        )
    negative = system.nonnegative & (summarise(system, steady).min < -NEGATIVE * scales)
    if names := [name for name, low in zip(system.model.species, negative, strict=True) if low]:
        notes.append(f"The steady state has a negative density of {' and '.join(names)}.")
    return notes


def _relative_size(system: System, values: State, scales: NDArray[np.float64]) -> float:
    return float((root_mean_square(system, values) / scales).max())


DOUBTFUL_DRIFT = 0.05  # of the slowest eigenvalue


def about_model(model: Model, setup: Setup, count: int) -> Stability:
    conditions = parse_conditions(model, setup.dirichlet, setup.flux, setup.robin)
    if varies_in_time(reduced_equations(model), conditions):
        raise InputError(
            "The model's coefficients or boundaries vary in time, so it has no steady state. "
            "Simulate it, and give the run instead."
        )
    space = setup.space(model)
    uniform = _about_equilibrium(model, space, conditions, setup, count)
    return uniform or _about_steady_state(model, space, setup, count)


def about_run(run: Run, count: int, polished: bool) -> Stability:
    boundaries, assembly = boundaries_of(run), run.settings.get("assembly")
    conditions = parse_conditions(run.model, **boundaries)
    if polished and varies_in_time(reduced_equations(run.model), conditions):
        raise InputError(
            "The run's coefficients or boundaries vary in time, so it has no steady state to "
            "polish it into."
        )
    with closing(build_system(run.model, space_of(run), assembly, conditions=conditions)) as system:
        state, about = np.ascontiguousarray(state_of(run)), f"the state at t = {run.t:g}"
        peaks = [sizes_over_time(run.series, name).max(initial=0) for name in run.model.species]
        scales = _scales(system, state, np.array(peaks))
        if not polished:
            return _analyse(system, run.t, state, scales, about, boundaries, count)
        steady, polishing = polished_state(system, state, scales)
        result = _analyse(system, run.t, steady, scales, "the steady state", boundaries, count)
        notes = (*result.notes, *polishing_doubts(system, steady, scales, polishing))
        return replace(result, polishing=polishing, notes=notes)


def _about_equilibrium(
    model: Model, space: Space, conditions: Sequence[Condition], setup: Setup, count: int
) -> Stability | None:
    """None if the habitat or the boundaries allow no uniform state."""
    if reduced_equations(model).depends_on_space or uses_habitat(model, conditions):
        return None
    with closing(build_system(model, space, conditions=conditions)) as system:
        try:
            equilibrium = from_root(space.comm, lambda: select_equilibrium(model, setup.near))
        except InputError:
            if conditions:  # They can set a steady state where the kinetics have none.
                return None
            raise
        laplacian = Laplacian(model, space, conditions, equilibrium)
        if not laplacian.satisfied:
            return None
        values = {name: float(equilibrium.state[name]) for name in model.species}
        check_diffusion(model, list(values.values()))
        state = np.tile(list(values.values()), (system.shape[0], 1))
        about = "the equilibrium " + ", ".join(f"{k} = {v:.6g}" for k, v in values.items())
        known = separated_eigenpairs(system, state, equilibrium, laplacian, count)
        scales = _scales(system, state, 0.0)
        return _analyse(system, 0.0, state, scales, about, setup.boundaries, count, known)


def _about_steady_state(model: Model, space: Space, setup: Setup, count: int) -> Stability:
    options: dict[str, Any] = {"degree": space.degree, "near": setup.near}
    options |= boundary_record(space.domain, setup.boundaries)
    run = simulate(model, space.domain, until="steady", noise=0, snapshots=1, **options)
    if run.status == "interrupted":
        raise KeyboardInterrupt
    if run.status == "steady":
        with suppress(ComputationError):
            return about_run(run, count, polished=True)
    return about_run(run, count, polished=False)


def _scales(
    system: System, state: State, peaks: NDArray[np.float64] | float
) -> NDArray[np.float64]:
    """A species that has died out is measured against the size that it once had."""
    sizes = root_mean_square(system, state)
    sizes = np.where(sizes < 1e-4 * peaks, peaks, sizes)
    return np.where(sizes > 0, sizes, 1.0)


def _analyse(
    system: System,
    t: float,
    state: State,
    scales: NDArray[np.float64],
    about: str,
    boundaries: Boundaries,
    count: int,
    known: tuple[Eigenpairs, int] | None = None,
) -> Stability:
    """`known` holds the eigenpairs and the number that grow, if they need no search."""
    model, space = system.model, system.space
    with collectively(space.comm):
        check_diffusion(model, state, space.points, t)
    if known is None:
        with closing(Rightmost(system)) as solver:
            pairs = solver.solve(t, state, count=count, spare=1)
        unstable = pairs.unstable
    else:
        pairs, unstable = known
    rate = drift(system, t, state, scales)
    return Stability(
        model=model,
        about=about,
        boundaries=boundary_record(space.domain, boundaries),
        fields={name: space.function(state[:, i], name) for i, name in enumerate(model.species)},
        modes=tuple(
            coupled_mode(space, model.species, *each)
            for each in zip(pairs.values, pairs.residuals, pairs.vectors, strict=True)
        ),
        unstable=unstable,
        neutral=pairs.neutral,
        complete=pairs.complete,
        drift=rate,
        notes=tuple(_doubts(system, pairs, rate)),
        _space=space,
    )


def _doubts(system: System, pairs: Eigenpairs, rate: float) -> list[str]:
    notes = []
    sizes = np.abs(pairs.values)
    slowest = min(sizes[sizes > pairs.rounding], default=0.0)
    if not rate <= max(DOUBTFUL_DRIFT * slowest, pairs.rounding):
        notes.append(
            f"The state is not steady: it changes at a relative rate of {rate:.2g}, against "
            f"{slowest:.2g} for the slowest mode. The eigenvalues may not tell its fate. "
            "Run it for longer, or polish it."
        )
    if varies_in_time(reduced_equations(system.model), system.boundaries.conditions):
        notes.append("The coefficients vary in time. They are frozen at the run's last instant.")
    if not pairs.complete:
        notes.append(
            f"The search stopped with {pairs.unstable} growing eigenvalues, and may have missed "
            "the rightmost. There are too many, or they lie too close together, as when a species "
            "does not move. A larger count lets it go further."
        )
    return notes


__all__ = ["Stability", "names_run", "stability"]

MAX_COUNT = 500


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
    setup = Setup(
        domain=domain,
        mesh_size=mesh_size,
        degree=degree,
        near=near,
        periodic=periodic,
        dirichlet=dirichlet,
        flux=flux,
        robin=robin,
        comm=comm,
    )
    if out is not None:
        claim_folder("stability", out, setup.ranks(source), overwrite)
    loaded = setup.load(source)
    if isinstance(loaded, Run):
        result = about_run(loaded, count, polished=polish)
    else:
        result = about_model(loaded, setup, count)
    for note in result.notes:
        warn_once(result.domain.comm, note)
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result
