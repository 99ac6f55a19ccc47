"""What a continuation has found so far, which is also all that it needs to go on."""

from dataclasses import dataclass, field
from typing import Protocol

from femturing.fem.system import State
from femturing.solvers.continuation.events import Kind


@dataclass(frozen=True)
class Record:
    """One point, without its state."""

    number: int
    branch: int
    kind: Kind
    value: float
    arclength: float
    """From the branch's start; negative on its second leg."""
    unstable: int
    complete: bool
    """False if `unstable` is only a lower bound."""
    multiplicity: int
    frequency: float
    species: dict[str, dict[str, float]]
    """The mean, std, min and max of each."""
    slope: float
    """The tangent's part along the parameter."""
    step: float
    """The length to try for the next step."""


@dataclass
class BranchRecord:
    start: int
    """The number of its first point."""
    origin: int | None = None
    """The number of the branch point that it leaves."""
    endings: dict[str, str] = field(default_factory=dict)
    """Why the "forward" and the "backward" leg ended. A leg with no entry is unfinished."""
    moments: list[float] = field(default_factory=list)
    """Of its shape where it leaves: see directions.py."""


@dataclass
class Progress:
    records: list[Record] = field(default_factory=list)
    branches: list[BranchRecord] = field(default_factory=list)
    exhausted: list[int] = field(default_factory=list)
    """The branch points that have no new branch left to give."""


class Store(Protocol):
    """Keeps each point's state and tangent. Collective."""

    def write(self, number: int, state: State, tangent: State) -> None: ...

    def read(self, number: int) -> tuple[State, State]: ...

    def commit(self, progress: Progress) -> None:
        """Called whenever `progress` is consistent, after the states that it names are written."""
