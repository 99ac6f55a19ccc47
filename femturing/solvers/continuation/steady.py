"""Steady states of the discrete system that time stepping uses."""

from contextlib import closing

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.system import State, System
from femturing.solvers.continuation.problem import Axis, BranchProblem, Eigenvalues, Kind, Vector
from femturing.solvers.continuation.refine import REGULARISATION
from femturing.solvers.eigen.pencil import CoupledPencil
from femturing.solvers.eigen.rightmost import Rightmost
from femturing.solvers.linear.direct import DirectSolver

# Of the spectral scale:
NEUTRAL = 1e-6  # a mesh pins a free translation about this weakly
REPEAT = 1e-3  # eigenvalues this close may be one, split by the mesh
EVEN_RATE = 1e-8  # rates that differ by less from place to place differ by rounding

UNIFORM = 1e-6  # a pattern's relative amplitude


class SteadyProblem(BranchProblem):
    """The unknowns are nodal values. Solves are by sparse LU."""

    precision = 1e-5
    tracks_eigenvalues = False

    def __init__(self, system: System, axis: Axis, sizes: Floats, typical: State) -> None:
        super().__init__(system, axis, sizes)
        with closing(CoupledPencil(system, 0.0, typical)) as pencil:
            self._spectral_scale = pencil.spectral_scale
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
        self._solver.factor(0.0, x.state, REGULARISATION * self._spectral_scale)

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
            near = (gaps <= REPEAT * self._spectral_scale) & (values.imag == 0)
            others = [j for j in np.argsort(gaps) if near[j] and j != index]
            return [np.ascontiguousarray(found.vectors[j].real) for j in (index, *others)]

        neutral = max(found.rounding, NEUTRAL * self._spectral_scale)
        spectrum = Eigenvalues(values, neutral, found.complete, kernel)
        if not count:
            self._idle = len(spectrum.zeros)
        return spectrum

    def bifurcating(self, kind: Kind) -> BranchProblem | None:
        return self if kind == "branch" else None

    def loses_pattern(self, start: Vector, end: Vector, *, bifurcated: bool) -> bool:
        one, other = self._pattern(start.state), self._pattern(end.state)
        sizes = np.sqrt([self.inner(one, one), self.inner(other, other)])
        if sizes[0] > UNIFORM and (sizes[1] < UNIFORM or self.inner(one, other) < 0):
            # A habitat's or a boundary's imprint on the first branch may simply change its sign.
            return bifurcated or self._keeps_uniform(end)
        return False

    def close(self) -> None:
        self._solver.close()
        self._rightmost.close()

    def _select(self, x: Vector) -> None:
        self.system.set_parameter(self.axis.name, self.axis.value(x.position))

    def _pattern(self, state: State) -> State:
        return np.asarray(state - self.system.totals(state) / self.system.measure)

    def _keeps_uniform(self, x: Vector) -> bool:
        """Whether a uniform state changes at the same rate everywhere."""
        system = self.system
        rates = self.residual(Vector(x.state - self._pattern(x.state), x.position))
        mean = system.reduce(rates.sum(axis=0)) / system.measure
        uneven = (rates - np.outer(system.volumes, mean)) / system.mass_diagonal
        return self.inner(uneven, uneven) < (EVEN_RATE * self._spectral_scale) ** 2
