"""What a time stepping scheme is given, and what it must do."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from femturing.fem.system import State, System
from femturing.model.normal_form import Needs
from femturing.solvers.time.checkpoint import Stateful
from femturing.solvers.time.history import History
from femturing.solvers.time.tolerance import Tolerance

# A step takes the equations from within its own span, so it ignores a switch at either end.
INSIDE = 1e-14  # of the time


class StepFailed(Exception):
    """The message says why, in words that can end a sentence for the user."""


@dataclass
class Work:
    """Counts so far. The names are keys of `Run.work` and of checkpoints."""

    steps: int = 0
    rejected: int = 0
    newton: int = 0
    linear: int = 0
    stages: int = 0


@dataclass(frozen=True)
class StepContext:
    system: System
    history: History
    """The accepted states, to which `Scheme.accept` adds."""
    tolerance: Tolerance
    work: Work


class Scheme(Stateful, ABC):
    """Each step is tried with `attempt`, and counts once it is passed to `accept`. Collective."""

    handles: ClassVar[Needs] = Needs.NOTHING
    """The terms that it can step, beside reaction and cross-diffusion."""

    def __init__(self, context: StepContext) -> None:
        self.system, self.history = context.system, context.history
        self.tolerance, self.work = context.tolerance, context.work

    def max_step(self) -> float:
        """The longest step that is stable."""
        return math.inf

    @abstractmethod
    def attempt(self, t: float) -> State:
        """The state at t, which the projections may then change in place. Raises StepFailed."""

    @abstractmethod
    def rejection_factor(self) -> float | None:
        """The factor on the step for a second try, or None if the attempt was accurate enough."""

    @abstractmethod
    def accept(self, t: float, state: State) -> float:
        """Add the projected state to the history. Returns the factor for the next step."""

    def on_reject(self) -> None:
        """Go on with more caution after an attempt that failed."""

    def restart(self) -> None:
        """Drop what is out of date after steps that another scheme took."""

    def interpolate(self, t: float) -> State:
        """The state at a time within the last step, as a new array. By default it is linear."""
        return self.history.interpolate(t, degree=1)

    def close(self) -> None:
        """Free any PETSc objects."""


class ExplicitScheme(Scheme):
    """One that knows a step's cost without taking it, as a stiffness switch needs."""

    @abstractmethod
    def step_cost(self, dt: float) -> float:
        """In the unit of `System.cost`."""
