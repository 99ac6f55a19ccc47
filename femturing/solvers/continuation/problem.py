"""What continuation needs of a problem F(u, p) = 0, and its record of what it has found."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, StrEnum
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.fem.system import State, System
from femturing.theory import family

type Kind = Literal["regular", "fold", "branch", "hopf"]

DIFFERENCE_STEP = 1e-6  # of the range; central differences balance their errors near this


class Axis(family.Axis):
    """The parameter's range, as positions from 0 to 1."""

    def value(self, position: float) -> float:
        return float(self.at(position))

    def position(self, value: float) -> float:
        if self.logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True, eq=False)
class Vector:
    """A problem's unknowns with a position on the axis, or a direction in both."""

    state: State
    position: float

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.state + other.state, self.position + other.position)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.state - other.state, self.position - other.position)

    def __rmul__(self, factor: float) -> "Vector":
        return Vector(factor * self.state, factor * self.position)


@dataclass(frozen=True, eq=False)
class Eigenvalues:
    """The exponents λ of those perturbations exp(λt) that can cross the imaginary axis."""

    values: NDArray[np.complex128]
    neutral: float
    """A real part no larger than this counts as zero."""
    complete: bool
    kernel: Callable[[int], list[State]]
    """This real eigenvalue's vector on the mesh, then those of its near repeats."""

    @property
    def zeros(self) -> NDArray[np.intp]:
        """The indices of those that count as zero, as a conserved total's or a translation's do."""
        return np.flatnonzero(np.abs(self.values) <= self.neutral)


class BranchProblem(ABC):
    """The equations that one kind of branch solves. All methods are collective.

    The unknowns are an array in the problem's own layout, with the species along its last axis.
    `on_mesh` and `restrict` convert them to and from the system's nodal values, in which points
    are stored and compared.
    """

    precision: float
    """How closely special points are located, as a fraction of a step."""
    tracks_eigenvalues: bool
    """Whether each index follows one eigenvalue along a branch. If not, they come from right to
    left, and the eigenvectors of equal ones are mixed."""

    def __init__(self, system: System, axis: Axis, sizes: Floats) -> None:
        """`sizes` are the species' units in the arclength."""
        self.system, self.axis, self.sizes = system, axis, sizes

    @abstractmethod
    def residual(self, x: Vector) -> State: ...

    @abstractmethod
    def factor(self, x: Vector) -> None:
        """Prepare `solve` for the Jacobian at x."""

    @abstractmethod
    def solve(self, b: State) -> State:
        """The answer to -dF/du x = b."""

    @abstractmethod
    def inner(self, a: State, b: State) -> float:
        """A mean over the domain and the species, each in units of its size."""

    @abstractmethod
    def eigenvalues(self, x: Vector, count: int = 0) -> Eigenvalues:
        """All that grow, and at least `count` in all."""

    @abstractmethod
    def bifurcating(self, kind: Kind) -> "BranchProblem | None":
        """The problem of the branches that leave such a point, or None if none are followed."""

    def unstable(self, values: NDArray[np.complex128], neutral: float) -> NDArray[np.bool_]:
        """Which of these eigenvalues make a solution unstable."""
        return values.real > neutral

    def count_unstable(self, spectrum: Eigenvalues) -> int:
        return int(self.unstable(spectrum.values, spectrum.neutral).sum())

    def loses_pattern(self, start: Vector, end: Vector, *, bifurcated: bool) -> bool:
        """Whether a step has passed through a uniform state, or fallen onto one.

        `bifurcated` says whether the branch has left another.
        """
        return False

    def on_mesh(self, state: State) -> State:
        return state

    def restrict(self, state: State) -> State:
        """The inverse of `on_mesh`."""
        return state

    def dot(self, a: Vector, b: Vector) -> float:
        return self.inner(a.state, b.state) + a.position * b.position

    def norm(self, x: Vector) -> float:
        return math.sqrt(self.dot(x, x))

    def dF_dp(self, x: Vector) -> State:
        """The residual's derivative in the position, by central differences of second order."""
        step = Vector(np.zeros_like(x.state), DIFFERENCE_STEP)
        return (self.residual(x + step) - self.residual(x - step)) / (2 * DIFFERENCE_STEP)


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
