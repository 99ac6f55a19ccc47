"""The eigenvalues about an equilibrium, a steady state or the end of a run."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femturing.core.errors import ComputationError, InputError
from femturing.core.parallel import collectively, from_root
from femturing.fem.assembly import build_system
from femturing.fem.space import Space
from femturing.fem.summary import root_mean_square
from femturing.fem.system import State, System
from femturing.model import Model, reduced_equations
from femturing.model.conditions import Condition, parse_conditions, varies_in_time
from femturing.solvers.eigen.rightmost import Eigenpairs, Rightmost
from femturing.studies.run import Run, space_of, state_of
from femturing.studies.run.series import sizes_over_time
from femturing.studies.run.simulation import simulate
from femturing.studies.source import Boundaries, Setup, boundaries_of
from femturing.studies.spectra.description import boundary_record
from femturing.studies.spectra.operator import Laplacian, uses_habitat
from femturing.studies.spectra.polishing import drift, polished_state, polishing_doubts
from femturing.studies.spectra.separated import crowded_eigenpairs
from femturing.studies.spectra.stability_result import Stability, coupled_mode
from femturing.theory import check_diffusion, select_equilibrium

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
        known = crowded_eigenpairs(system, state, equilibrium, laplacian, count)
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
