"""Accurate solves with a system's operator, by sparse LU."""

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.conservation import conservation_laws
from femturing.fem.system import State, System
from femturing.solvers.linear.factors import Factors, entries_of


class DirectSolver:
    """Solutions keep the totals that the system conserves, however small the shift. Collective."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._lu: Factors | None = None
        inflows = (each.formula for each in system.boundaries.conditions)
        used = {x.name for each in (*system.form.sources, *inflows) for x in each.free_symbols}
        self._names = [name for name in system.parameters if name in used]
        self._parameters: list[float] | None = None  # their values, for which the laws hold
        self._laws = self._forbidden = np.zeros((0, 0))

    def factor(self, t: float, state: State, shift: float) -> None:
        self._system.linearise(t, state, shift)
        self._forbidden = self._conserved_part(state)
        matrix = self._system.matrix()
        self._lu = self._lu or Factors(*entries_of(matrix), state.size, self._system.comm)
        self._lu.factor(matrix.getValuesCSR()[2])

    def solve(self, b: State) -> State:
        """With one step of refinement, since the factorisation may not pivot.

        The system must not have been linearised again since `factor`.
        """
        if self._forbidden.any():
            # A small shift would blow this part, which is only rounding, up into a drift.
            excess = self._system.reduce(b.sum(axis=0)) @ self._forbidden
            b = b - np.outer(self._system.volumes / self._system.measure, excess)
        x = self._apply(b)
        product = np.empty_like(x)
        self._system.apply(x, product)
        x += self._apply(b - product)
        if self._forbidden.any():
            x -= self._system.totals(x) @ self._forbidden / self._system.measure
        return x

    def close(self) -> None:
        if self._lu is not None:
            self._lu.close()

    def _conserved_part(self, state: State) -> Floats:
        """The projector onto the totals that cannot change, orthogonal in the species' units."""
        system = self._system
        if (parameters := [system.parameters[name] for name in self._names]) != self._parameters:
            self._parameters, self._laws = parameters, conservation_laws(system)
        if not len(self._laws):
            return np.zeros((system.shape[1],) * 2)
        sizes = system.reduce(np.abs(state).sum(axis=0))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        laws = np.linalg.qr((self._laws * sizes).T).Q.T
        return np.asarray((laws / sizes).T @ (laws * sizes))

    def _apply(self, b: State) -> State:
        assert self._lu is not None
        return self._lu.solve(b.ravel()).reshape(b.shape)
