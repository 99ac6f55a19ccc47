"""The eigenvalues about an equilibrium, a steady state or the end of a run."""

from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femturing.continuation.endings import NEGATIVE
from femturing.continuation.polish import polish
from femturing.eigen.rightmost import Eigenpairs, Rightmost
from femturing.errors import ComputationError, InputError
from femturing.fem.assembly import build_system
from femturing.fem.space import Space
from femturing.fem.system import State, System
from femturing.model import TIME, Model
from femturing.model.conditions import parse_conditions
from femturing.parallel import collectively, from_root
from femturing.results import Run
from femturing.simulation import simulate
from femturing.spectra import resting
from femturing.spectra.boundary_text import KINDS, boundary_record
from femturing.spectra.operator import Laplacian, uses_habitat
from femturing.spectra.separated import crowded_eigenpairs
from femturing.spectra.stability_result import CoupledMode, Polishing, Stability
from femturing.stepping.summary import summarise
from femturing.theory import check_diffusion, select_equilibrium

DOUBTFUL_DRIFT = 0.05  # of the slowest eigenvalue
FAR = 0.1  # of a species' size


def about_equilibrium(
    model: Model,
    space: Space,
    boundaries: dict[str, Any],
    near: Mapping[str, float] | None,
    count: int,
) -> Stability | None:
    """None if the habitat or the boundaries allow no uniform state."""
    conditions = parse_conditions(model, *(boundaries[kind] for kind in KINDS))
    if model.reduced().depends_on_space or uses_habitat(model, conditions):
        return None
    with closing(build_system(model, space, conditions=conditions)) as system:
        try:
            equilibrium = from_root(space.comm, lambda: select_equilibrium(model, near))
        except InputError:
            if conditions:  # They can set a steady state where the kinetics have none.
                return None
            raise
        laplacian = Laplacian(model, space, conditions, equilibrium)
        if not laplacian.satisfied:
            return None
        values = equilibrium.state
        check_diffusion(model, list(values.values()))
        state = resting.uniform_state(system, values)
        about = "the equilibrium " + ", ".join(f"{k} = {v:.6g}" for k, v in values.items())
        known = crowded_eigenpairs(system, state, equilibrium, laplacian, count)
        scales = _scales(system, state, 0.0)
        return _analyse(system, 0.0, state, scales, about, boundaries, count, known)


def about_steady_state(
    model: Model,
    space: Space,
    boundaries: dict[str, Any],
    near: Mapping[str, float] | None,
    count: int,
) -> Stability:
    options: dict[str, Any] = {"degree": space.degree, "near": near, "noise": 0, "snapshots": 1}
    run = simulate(model, space.domain, until="steady", **options | boundaries)
    if run.status == "interrupted":
        raise KeyboardInterrupt
    if run.status == "steady":
        with suppress(ComputationError):
            return about_run(run, count, polished=True)
    return about_run(run, count, polished=False)


def about_run(run: Run, count: int, polished: bool) -> Stability:
    given = [run.settings.get(kind) for kind in KINDS]
    conditions, assembly = parse_conditions(run.model, *given), run.settings.get("assembly")
    with closing(build_system(run.model, run.space, assembly, conditions=conditions)) as system:
        state, about = np.ascontiguousarray(run.state), f"the state at t = {run.t:g}"
        peaks = [
            np.abs([run.series[f"{name}_min"], run.series[f"{name}_max"]]).max(initial=0)
            for name in run.model.species
        ]
        scales = _scales(system, state, np.array(peaks))
        boundaries = boundary_record(run.space, *given)
        if not polished:
            return _analyse(system, run.t, state, scales, about, boundaries, count)
        steady, polishing = _polished(system, state, scales)
        result = _analyse(system, run.t, steady, scales, "the steady state", boundaries, count)
        result.polishing = polishing
        result.notes += _polishing_doubts(system, steady, scales, polishing)
        return result


def _polished(system: System, state: State, scales: NDArray[np.float64]) -> tuple[State, Polishing]:
    if _varies_in_time(system):
        raise InputError(
            "The run's coefficients or boundaries vary in time, so it has no steady state to "
            "polish it into."
        )
    steady, steps = polish(system, state, scales)
    moved = float((resting.sizes(system, steady - state) / scales).max())
    before, after = (resting.drift(system, 0.0, each, scales) for each in (state, steady))
    return steady, Polishing(steps, moved, before, after)


def _polishing_doubts(
    system: System, steady: State, scales: NDArray[np.float64], polishing: Polishing
) -> list[str]:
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


def _varies_in_time(system: System) -> bool:
    conditions = system.boundaries.conditions
    return system.equations.depends_on_time or any(each.formula.has(TIME) for each in conditions)


def _scales(
    system: System, state: State, peaks: NDArray[np.float64] | float
) -> NDArray[np.float64]:
    """A species that has died out is measured against the size that it once had."""
    sizes = resting.sizes(system, state)
    sizes = np.where(sizes < 1e-4 * peaks, peaks, sizes)
    return np.where(sizes > 0, sizes, 1.0)


def _analyse(
    system: System,
    t: float,
    state: State,
    scales: NDArray[np.float64],
    about: str,
    boundaries: dict[str, Any],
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
    pairs, unstable = known or (pairs, pairs.unstable)
    drift = resting.drift(system, t, state, scales)
    return Stability(
        model=model,
        space=space,
        about=about,
        boundaries=boundaries,
        fields={name: space.function(state[:, i], name) for i, name in enumerate(model.species)},
        modes=[
            CoupledMode.from_vector(space, model.species, *each)
            for each in zip(pairs.values, pairs.residuals, pairs.vectors, strict=True)
        ],
        unstable=unstable,
        neutral=pairs.neutral,
        complete=pairs.complete,
        drift=drift,
        notes=_doubts(system, pairs, drift),
    )


def _doubts(system: System, pairs: Eigenpairs, drift: float) -> list[str]:
    notes = []
    rates = np.abs(pairs.values)
    slowest = min(rates[rates > pairs.rounding], default=0.0)
    if not drift <= max(DOUBTFUL_DRIFT * slowest, pairs.rounding):
        notes.append(
            f"The state is not steady: it changes at a relative rate of {drift:.2g}, against "
            f"{slowest:.2g} for the slowest mode. The eigenvalues may not tell its fate. "
            "Run it for longer, or polish it."
        )
    if _varies_in_time(system):
        notes.append("The coefficients vary in time. They are frozen at the run's last instant.")
    if not pairs.complete:
        notes.append(
            f"The search stopped with {pairs.unstable} growing eigenvalues, and may have missed "
            "the rightmost. There are too many, or they lie too close together, as when a species "
            "does not move. A larger count lets it go further."
        )
    return notes
