"""The first point of branch 0."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from femturing.core.errors import ComputationError, FemturingError, InputError
from femturing.core.parallel import collectively, from_root
from femturing.fem.habitat import mean_model
from femturing.fem.start import initial_state, needs_equilibrium
from femturing.fem.summary import root_mean_square, summarise
from femturing.fem.system import State, System
from femturing.model.fields import Floats
from femturing.solvers.continuation.refine import newton_refine
from femturing.solvers.continuation.sizes import NEGATIVE, filled_sizes, present_sizes
from femturing.studies.diagram.subject import Subject
from femturing.theory import check_diffusion, find_equilibria, select_equilibrium
from femturing.theory.sheet import selected_inside

type Guess = dict[str, float] | None

DIED_OUT = 1e-6  # of a species' size before polishing
PLACES = 16  # at which an equilibrium is sought
MOST_POLISHES = 3
FLAT = 1e-7  # a pattern's relative amplitude


@dataclass(frozen=True, eq=False)
class Start:
    value: float
    state: State
    uniform: bool
    """Whether the whole branch is."""
    sizes: list[float]
    """The unit of each species in the arclength."""


def starts(subject: Subject, system: System) -> Iterator[Start]:
    """Steady states, the best first. When none is left, raises the error that says why."""
    name = subject.axis.name
    homogeneous = not (system.equations.depends_on_space or subject.conditions)
    if subject.state is not None:
        state, _ = newton_refine(system, subject.state)
        sizes = _sizes(subject, system, state, _present(system, state, subject.state))
        flat = bool((summarise(system, state).std <= FLAT * sizes).all())
        yield Start(subject.model.parameters[name], state, homogeneous and flat, sizes.tolist())
        raise ComputationError("Newton's method cannot leave the run's state: it is singular.")

    errors: list[FemturingError] = []
    for value, near in _places(subject):
        system.set_parameter(name, value)
        try:
            state = guess = _guess(subject, value, near, homogeneous)
            with collectively(system.comm):
                model = subject.model.with_parameters({name: value})
                check_diffusion(model, state, subject.space.points)
            if not homogeneous:
                state, _ = newton_refine(system, state)
            sizes = _present(system, state, guess)
            _require_nonnegative(system, state, sizes)
        except FemturingError as error:
            errors.append(error)
            if sum(isinstance(each, ComputationError) for each in errors) == MOST_POLISHES:
                break
            continue
        # A species that is rare at one end would otherwise set tiny steps throughout.
        with suppress(InputError):
            middle = _guess(subject, subject.axis.value(0.5), near, homogeneous)
            sizes = np.maximum(sizes, summarise(system, middle).size)
        yield Start(value, state, homogeneous, _sizes(subject, system, state, sizes).tolist())
    problem = f"Found no state to start from for {name} from {subject.axis.low:g} to "
    problem += f"{subject.axis.high:g}."
    if not errors:
        raise ComputationError(f"{problem} The steady states are singular throughout.")
    raise type(errors[0])(f"{problem} {errors[0]}")


def _require_nonnegative(system: System, state: State, sizes: Floats) -> None:
    """Both legs would end at once."""
    negative = system.nonnegative & (sizes > 0) & (summarise(system, state).min < -NEGATIVE * sizes)
    if negative.any():
        name = system.model.species[int(negative.argmax())]
        raise InputError(f"The steady state has a negative density of {name}.")


def _sizes(subject: Subject, system: System, state: State, sizes: Floats) -> Floats:
    """`sizes` are zero for the species that are absent."""
    axis, mean = subject.axis, system.totals(state) / system.measure
    model = mean_model(subject.model, subject.space)
    return from_root(system.comm, lambda: filled_sizes(model, axis, _centre(subject), mean, sizes))


def _present(system: System, state: State, guess: State) -> Floats:
    """The sizes in a state refined from the guess. Of a species that has died out, zero."""
    return present_sizes(system, state, DIED_OUT * root_mean_square(system, guess))


def _centre(subject: Subject) -> tuple[float, ...]:
    return (*subject.space.domain.bounds.mean(axis=0), 0.0)


def _places(subject: Subject) -> list[tuple[float, Guess]]:
    """Values to start at, each with its guess at the equilibrium.

    From the low end up, unless only the model's own value says which equilibrium is meant, or how
    large a conserved total is.
    """
    axis, model, near = subject.axis, subject.model, subject.near
    places = [(axis.value(place / PLACES), near) for place in range(PLACES + 1)]
    own = model.parameters[axis.name]

    def ambiguous() -> bool:
        for value in (axis.low, own):
            with suppress(InputError):
                found = find_equilibria(model.with_parameters({axis.name: value}), (0, 0, 0, 0))
                fit = sum(each.positive and each.kinetic_regime != "saddle" for each in found)
                if found.continuum or fit > 1:
                    return True
        return False

    def ordered() -> list[tuple[float, Guess]]:
        if axis.low <= own <= axis.high:
            return [(own, near), *places] if ambiguous() else [*places, (own, near)]
        if ambiguous():
            with suppress(InputError):
                values, state = selected_inside(model, [axis], near)
                guess = dict(zip(model.species, state.tolist(), strict=True))
                return [(float(values[0]), guess), *places]
        return places

    with warnings.catch_warnings(action="ignore"):
        return places if own == axis.low else from_root(subject.space.comm, ordered)


def _guess(subject: Subject, value: float, near: Guess, homogeneous: bool) -> State:
    space, model = subject.space, subject.model.with_parameters({subject.axis.name: value})
    initial = {} if homogeneous else dict(model.initial)
    model, mean = model.with_initial(initial), mean_model(model, space)

    def equilibrium() -> dict[str, float]:
        with warnings.catch_warnings(action="ignore"):
            found = select_equilibrium(mean, near, _centre(subject))
        guess = near or model.equilibrium
        if not found.positive and all(each > 0 for each in guess.values()):
            raise InputError("The equilibrium that is nearest to the guess lacks a species.")
        return dict(found.state)

    needed = needs_equilibrium(model, initial)
    values = from_root(space.comm, equilibrium) if needed else None
    return initial_state(model, space, initial, values, 0.0, 0)
