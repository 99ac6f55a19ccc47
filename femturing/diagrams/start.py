"""The first point of branch 0."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from femturing.continuation.polish import polish, species_sizes
from femturing.diagrams.subject import Subject
from femturing.errors import ComputationError, FemturingError, InputError
from femturing.fem.habitat import mean_model
from femturing.fem.system import State, System
from femturing.parallel import collectively, from_root
from femturing.stepping.start import initial_state, needs_equilibrium
from femturing.stepping.summary import summarise
from femturing.theory import check_diffusion, find_equilibria, select_equilibrium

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
        state, _ = polish(system, subject.state)
        sizes = species_sizes(system, state)
        flat = bool((summarise(system, state).std <= FLAT * sizes).all())
        yield Start(subject.model.parameters[name], state, homogeneous and flat, sizes.tolist())
        raise ComputationError("Newton's method cannot leave the run's state: it is singular.")

    errors: list[FemturingError] = []
    for value in _values(subject):
        system.set_parameter(name, value)
        try:
            state = _guess(subject, value, homogeneous)
            with collectively(system.comm):
                model = subject.model.with_parameters({name: value})
                check_diffusion(model, state, subject.space.points)
            if not homogeneous:
                state, _ = polish(system, state)
        except FemturingError as error:
            errors.append(error)
            if sum(isinstance(each, ComputationError) for each in errors) == MOST_POLISHES:
                break
            continue
        sizes = species_sizes(system, state)
        # A species that is rare at one end would otherwise set tiny steps throughout.
        with suppress(InputError):
            middle = _guess(subject, subject.axis.value(0.5), homogeneous)
            sizes = np.maximum(sizes, summarise(system, middle).size)
        yield Start(value, state, homogeneous, sizes.tolist())
    problem = f"Found no state to start from for {name} from {subject.axis.low:g} to "
    problem += f"{subject.axis.high:g}."
    if not errors:
        raise ComputationError(f"{problem} The steady states are singular throughout.")
    raise type(errors[0])(f"{problem} {errors[0]}")


def _values(subject: Subject) -> list[float]:
    """From the low end up, unless only the model's own value says which equilibrium is meant."""
    axis, model = subject.axis, subject.model
    values = [axis.value(place / PLACES) for place in range(PLACES + 1)]
    if not axis.low < (own := model.parameters[axis.name]) <= axis.high:
        return values

    def ambiguous() -> bool:
        for value in (axis.low, own):
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                found = find_equilibria(model.with_parameters({axis.name: value}), (0, 0, 0, 0))
                if sum(each.positive and each.kinetic_regime != "saddle" for each in found) > 1:
                    return True
        return False

    return [own, *values] if from_root(subject.space.comm, ambiguous) else [*values, own]


def _guess(subject: Subject, value: float, homogeneous: bool) -> State:
    space, model = subject.space, subject.model.with_parameters({subject.axis.name: value})
    initial = {} if homogeneous else dict(model.initial)
    model, mean = model.with_initial(initial), mean_model(model, space)

    def equilibrium() -> dict[str, float]:
        with warnings.catch_warnings(action="ignore"):
            found = select_equilibrium(mean, subject.near, (*space.domain.bounds.mean(axis=0), 0))
        guess = subject.near or model.equilibrium
        if not found.positive and all(each > 0 for each in guess.values()):
            raise InputError("The equilibrium that is nearest to the guess lacks a species.")
        return dict(found.state)

    needed = needs_equilibrium(model, initial)
    values = from_root(space.comm, equilibrium) if needed else None
    return initial_state(model, space, initial, values, 0.0, 0)
