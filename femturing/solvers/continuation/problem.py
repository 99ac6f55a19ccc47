"""What continuation needs of a steady-state problem F(u, p) = 0."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femturing.fem.system import State
from femturing.theory import family

# Solves use this much of the problem's rate as a shift. That keeps conserved totals, and does not
# push a pattern along a neutral direction.
REGULARISATION = 1e-8
NEUTRAL = 1e-6  # of the problem's rate; a mesh pins a free translation about this weakly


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
    """A state with a position on the axis, or a direction in both."""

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
    """Those that can cross the imaginary axis. Each index changes continuously along a branch."""

    values: NDArray[np.complex128]
    neutral: float
    """A real part no larger than this counts as zero."""
    complete: bool
    kernel: Callable[[int], list[State]]
    """This real eigenvalue's vector on the mesh, then those of its near repeats."""

    @property
    def unstable(self) -> int:
        return int((self.values.real > self.neutral).sum())


class Problem(ABC):
    """All methods are collective."""

    axis: Axis
    precision: float
    """How closely special points are located, as a fraction of a step."""
    sorts_eigenvalues: bool
    """Whether they come from right to left, and not in an order that follows each one."""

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
    def on_mesh(self, state: State) -> State: ...

    def dot(self, a: Vector, b: Vector) -> float:
        return self.inner(a.state, b.state) + a.position * b.position

    def norm(self, x: Vector) -> float:
        return math.sqrt(self.dot(x, x))

    def parameter_slope(self, x: Vector) -> State:
        nudge = Vector(np.zeros_like(x.state), 1e-6)
        return (self.residual(x + nudge) - self.residual(x - nudge)) / (2 * nudge.position)
