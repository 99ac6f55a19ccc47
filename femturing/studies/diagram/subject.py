"""What a diagram is about: a model on a mesh, and a parameter's range."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femturing.core.errors import InputError
from femturing.core.parallel import from_root
from femturing.fem.space import Space
from femturing.fem.system import State
from femturing.model import Model, reduced_equations, symbol
from femturing.model.conditions import Condition, parse_conditions, varies_in_time
from femturing.model.fields import Nodal
from femturing.model.validation import within
from femturing.solvers.continuation.problem import Axis
from femturing.studies.diagram.scaling import SCALE, scaled_boundaries, scaled_model
from femturing.studies.run import Run, space_of, state_of
from femturing.studies.run.habitats import stored_fields
from femturing.studies.source import Boundaries, Setup, boundaries_of
from femturing.theory import family
from femturing.theory.selection import checked_guess
from femturing.theory.wellposed import check_constant_diffusion


@dataclass(frozen=True, eq=False)
class Subject:
    model: Model
    space: Space
    axis: Axis
    boundaries: Boundaries
    scaled: bool
    """Whether the parameter was added to the model, to stand for the domain's size."""
    near: dict[str, float] | None = None
    assembly: str | None = None
    state: State | None = None
    """Of the run to start from. A stored diagram keeps only its digest, `start`."""
    start: str | None = None

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return parse_conditions(self.model, **self.boundaries)

    @property
    def nodal(self) -> list[Nodal]:
        tables = (self.model.habitat, self.model.initial)
        return [each for table in tables for each in table.values() if isinstance(each, Nodal)]


def of_model(model: Model, vary: str, ends: Sequence[float], setup: Setup) -> Subject:
    """Collective."""
    guess = checked_guess(model, setup.near) or None
    parse_conditions(model, setup.dirichlet, setup.flux, setup.robin)  # before they are scaled
    model, axis, boundaries, scaled = _varying(model, vary, ends, setup.boundaries)
    space = setup.space(model)
    model, _ = stored_fields(model, model.initial, space)
    return Subject(model, space, axis, boundaries, scaled, guess)


def of_run(run: Run, vary: str, ends: Sequence[float]) -> Subject:
    model, axis, boundaries, scaled = _varying(run.model, vary, ends, boundaries_of(run))
    if not axis.low <= (value := model.parameters[axis.name]) <= axis.high:
        raise InputError(
            f"The run has {axis.name} = {value:g}, which is outside the range from {axis.low:g} "
            f"to {axis.high:g}. The range must hold the start."
        )
    near, assembly = run.settings.get("near"), run.settings.get("assembly")
    space, state = space_of(run), np.ascontiguousarray(state_of(run))
    start = _digest(space, state)
    return Subject(model, space, axis, boundaries, scaled, near, assembly, state, start)


def _varying(
    model: Model, vary: str, ends: Sequence[float], boundaries: Boundaries
) -> tuple[Model, Axis, Boundaries, bool]:
    if scaled := vary == SCALE and SCALE not in model.parameters:
        model, boundaries = scaled_model(model), scaled_boundaries(boundaries)
    axis = family.parameter_axis(model, vary, ends)
    if scaled and axis.low <= 0:
        raise InputError(f"The domain's scale must be positive, not {axis.low:g}.")
    equations = reduced_equations(model, [axis.name])
    rows = (equations.reaction, equations.potential, *equations.diffusion)
    terms = [term for row in rows for term in row]
    conditions = parse_conditions(model, **boundaries)
    terms += [each.formula for each in conditions]
    if varies_in_time(equations, conditions):
        raise InputError(
            "The model's coefficients or boundaries vary in time, so it has no steady states."
        )
    if not any(term.has(symbol(axis.name)) for term in terms):
        raise InputError(f"{axis.name} has no effect on the equations at these parameter values.")
    for value in axis.at([1e-9, 1 - 1e-9]):  # just inside, as a formula may have no value at an end
        with within(f"At {axis.name} = {value:.4g}"):
            check_constant_diffusion(model.with_parameters({axis.name: value}))
    return model, Axis(axis.name, axis.low, axis.high), boundaries, scaled


def _digest(space: Space, state: State) -> str:
    """In single precision, since the last digits may depend on the number of ranks. Collective."""
    whole = space.gather(state)
    return from_root(space.comm, lambda: hashlib.sha256(np.asarray(whole, "<f4").data).hexdigest())
