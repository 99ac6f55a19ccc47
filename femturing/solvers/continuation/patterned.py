"""Steady states of the discrete system that time stepping uses."""

from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from femturing.fem.system import State, System
from femturing.solvers.continuation.problem import (
    NEUTRAL,
    REGULARISATION,
    Axis,
    Eigenvalues,
    Problem,
    Vector,
)
from femturing.solvers.eigen.pencil import CoupledPencil
from femturing.solvers.eigen.rightmost import Rightmost
from femturing.solvers.linear.direct import DirectSolver

REPEAT = 1e-3  # of the problem's rate


class PatternedProblem(Problem):
    precision = 1e-5
    sorts_eigenvalues = True

    def __init__(
        self, system: System, axis: Axis, typical: State, sizes: NDArray[np.float64]
    ) -> None:
        self.system, self.axis, self.sizes = system, axis, sizes
        with closing(CoupledPencil(system, 0.0, typical)) as pencil:
            self.rate = pencil.rate
        masses = system.mass_diagonal
        self._weights = masses / sizes**2 / system.comm.allreduce(masses.sum())
        self._solver = DirectSolver(system)
        self._rightmost = Rightmost(system)
        self._idle = 1

    def residual(self, x: Vector) -> State:
        rates = np.empty(self.system.shape)
        self._select(x)
        self.system.rhs(0.0, x.state, rates)
        return rates

    def factor(self, x: Vector) -> None:
        self._select(x)
        self._solver.factor(0.0, x.state, REGULARISATION * self.rate)

    def solve(self, b: State) -> State:
        return self._solver.solve(b)

    def inner(self, a: State, b: State) -> float:
        return float(self.system.comm.allreduce(float(np.vdot(a, self._weights * b))))

    def eigenvalues(self, x: Vector, count: int = 0) -> Eigenvalues:
        self._select(x)
        # Each decaying eigenvalue that is asked for may cost another survey of the half-plane.
        spare = 1 if count else self._idle + 2
        found = self._rightmost.solve(0.0, x.state, count=max(count, 1), spare=spare)
        values = found.values

        def kernel(index: int) -> list[State]:
            gaps = np.abs(values - values[index])
            near = (gaps <= REPEAT * self.rate) & (values.imag == 0)
            others = [j for j in np.argsort(gaps) if near[j] and j != index]
            return [np.ascontiguousarray(found.vectors[j].real) for j in (index, *others)]

        neutral = max(found.rounding, NEUTRAL * self.rate)
        if not count:
            self._idle = int((np.abs(values) <= neutral).sum())
        return Eigenvalues(values, neutral, found.complete, kernel)

    def on_mesh(self, state: State) -> State:
        return state

    def close(self) -> None:
        self._solver.close()
        self._rightmost.close()

    def _select(self, x: Vector) -> None:
        self.system.set_parameter(self.axis.name, self.axis.value(x.position))
