"""What a continuation has found so far, which is also all that it needs to go on."""

import re
from dataclasses import dataclass, field, replace
from enum import Enum, StrEnum
from typing import Protocol

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.system import State
from femturing.solvers.continuation.problem import BranchProblem, Kind


class Direction(StrEnum):
    """Which half of a branch, as seen from its first point."""

    FORWARD = "forward"
    BACKWARD = "backward"

    @property
    def sign(self) -> int:
        """Of the arclength."""
        return 1 if self is Direction.FORWARD else -1


class Reason(Enum):
    """Why a half-branch ended. The values are a file format: stored diagrams hold them."""

    RANGE_END = "it reached the end of the range"
    POINT_LIMIT = "it has as many points as were asked for"
    CLOSED = "it retraces itself, or its mirror image"
    KNOWN_BRANCH = "it falls onto branch {}"
    MIRROR_IMAGE = "it mirrors the forward leg"
    UNIFORM = "it returns to the uniform state"
    NEGATIVE = "the density {} becomes negative"
    ILL_POSED = "diffusion runs backwards beyond it, so the problem is ill-posed"
    NO_BRANCH = "Newton's method found no branch on this side"
    NO_CONVERGENCE = "Newton's method failed, even with the shortest step"
    OTHER = "{}"  # matches any sentence, so it comes last


@dataclass(frozen=True)
class Termination:
    """A reason, with the species or the branch that it names. `str` gives the stored sentence."""

    reason: Reason
    detail: str = ""

    @classmethod
    def parse(cls, sentence: str) -> "Termination":
        patterns = {each: "(.*)".join(map(re.escape, each.value.split("{}"))) for each in Reason}
        return next(
            cls(reason, *match.groups())
            for reason, pattern in patterns.items()
            if (match := re.fullmatch(pattern, sentence, re.DOTALL))
        )

    def __str__(self) -> str:
        return self.reason.value.format(self.detail)


@dataclass(frozen=True)
class Record:
    """One point, without its state. The fields' names are the stored keys."""

    number: int
    branch: int
    kind: Kind
    value: float
    arclength: float
    """From the branch's start; negative on its backward half."""
    unstable: int
    complete: bool
    """False if `unstable` is only a lower bound."""
    multiplicity: int
    frequency: float
    species: dict[str, dict[str, float]]
    """The mean, std, min and max of each."""
    slope: float
    """dp/ds: the tangent's part along the parameter."""
    step: float
    """The length to try for the next step."""
    indicator: float | None = None
    """Of the mesh's error."""
    shortest_length: float | None = None
    """That which the mesh should resolve, if it is far from doing so."""
    errors: tuple[float, float] | None = None
    """Of a special point's value and frequency, from the mesh."""

    def invariants(self, problem: BranchProblem) -> Floats:
        """Coordinates that a state shares with its mirror images."""
        statistics = np.array([list(stats.values()) for stats in self.species.values()])
        return np.append(statistics / problem.sizes[:, None], problem.axis.position(self.value))


@dataclass
class BranchRecord:
    start: int
    """The number of its first point."""
    origin: int | None = None
    """The number of the branch point that it leaves."""
    terminations: dict[Direction, Termination] = field(default_factory=dict)
    """A half-branch with no entry is unfinished."""
    moments: list[float] = field(default_factory=list)
    """Of its shape where it leaves: see switching.py."""

    def ended_by(self, reason: Reason) -> list[Direction]:
        return [half for half, why in self.terminations.items() if why.reason is reason]


@dataclass
class Progress:
    records: list[Record] = field(default_factory=list)
    branches: list[BranchRecord] = field(default_factory=list)
    exhausted: list[int] = field(default_factory=list)
    """The branch points that have no new branch left to give."""

    def on_branch(self, number: int, kind: Kind | None = None) -> list[Record]:
        """A branch's points, or those of one kind, in the order in which they were found."""
        return [
            each for each in self.records if each.branch == number and kind in (None, each.kind)
        ]

    def along(self, number: int, kind: Kind | None = None) -> list[Record]:
        """The same points, from the backward end to the forward end."""
        return sorted(self.on_branch(number, kind), key=lambda each: each.arclength)

    def copy(self) -> "Progress":
        """Records never change, so they are shared."""
        branches = [replace(each, terminations=dict(each.terminations)) for each in self.branches]
        return Progress(list(self.records), branches, list(self.exhausted))


class Store(Protocol):
    """Keeps each point's state and tangent. Collective."""

    def write(self, number: int, state: State, tangent: State) -> None: ...

    def read(self, number: int) -> tuple[State, State]: ...

    def commit(self, progress: Progress) -> None:
        """Called whenever `progress` is consistent, after the states that it names are written."""
