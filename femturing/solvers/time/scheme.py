"""What all time stepping schemes share."""

from dataclasses import dataclass
from typing import Protocol

from femturing.fem.system import State
from femturing.solvers.time.memory import Memory


@dataclass
class Work:
    steps: int = 0
    rejected: int = 0
    newton: int = 0
    linear: int = 0
    stages: int = 0


# A step takes the equations from within its own span, so it ignores a switch at either end.
INSIDE = 1e-14  # of the time


class StepFailed(Exception):
    """The message says why, in words that can end a sentence for the user."""


class Scheme(Protocol):
    """Each step is tried with `attempt`, and counts once it is passed to `accept`."""

    def longest_step(self) -> float: ...

    def attempt(self, t: float) -> State:
        """The state at t. Raises StepFailed."""

    def shrinkage(self) -> float | None:
        """The factor for a second try, if the last attempt was not accurate enough."""

    def retreat(self) -> None:
        """Go on with more caution after an attempt that failed."""

    def accept(self, t: float, state: State) -> float:
        """Keep the state. Returns the factor for the next step."""

    def interpolate(self, t: float) -> State:
        """The state at a time within the last step."""

    def persist(self, memory: Memory) -> None:
        """Save or restore what the next step depends on."""

    def close(self) -> None: ...
