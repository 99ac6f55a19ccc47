"""Accurate solves with a system's operator, by the factorisation that time stepping uses."""

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.conservation import conservation_laws
from femturing.fem.system import State, System
from femturing.solvers.linear.preconditioners import Assembled, use_lu


class DirectSolver:
    """Solutions keep the totals that the system conserves, however small the shift. Collective."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._lu: Assembled | None = None
        self._b, self._x = system.vector(), system.vector()
        self._parameters: dict[str, float] | None = None  # those that the laws hold for
        self._laws = self._forbidden = np.zeros((0, 0))

    def factor(self, t: float, state: State, shift: float) -> None:
        self._system.linearise(t, state, shift)
        self._forbidden = self._conserved_part(state)
        self._lu = self._lu or Assembled(self._system, use_lu, refresh_cost=0)
        self._lu.refresh()

    def solve(self, b: State) -> State:
        """With one step of refinement, since the factorisation may not pivot.

        The system must not have been linearised again since `factor`.
        """
        if self._forbidden.any():
            # A small shift would blow this part, which is only rounding, up into a drift.
            excess = self._system.reduce(b.sum(axis=0)) @ self._forbidden
            b = b - np.outer(self._system.volumes / self._system.measure, excess)
        x = self._apply(b)
        self._system.apply(x, self._system.view(self._b))
        x += self._apply(b - self._system.view(self._b))
        if self._forbidden.any():
            x -= self._system.totals(x) @ self._forbidden / self._system.measure
        return x

    def close(self) -> None:
        if self._lu is not None:
            self._lu.close()
        self._b.destroy()
        self._x.destroy()

    def _conserved_part(self, state: State) -> Floats:
        """The projector onto the totals that cannot change, orthogonal in the species' units."""
        system = self._system
        if system.parameters != self._parameters:
            self._parameters, self._laws = dict(system.parameters), conservation_laws(system)
        if not len(self._laws):
            return np.zeros((system.shape[1],) * 2)
        sizes = system.reduce(np.abs(state).sum(axis=0))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        laws = np.linalg.qr((self._laws * sizes).T).Q.T
        return np.asarray((laws / sizes).T @ (laws * sizes))

    def _apply(self, b: State) -> State:
        assert self._lu is not None
        self._system.view(self._b)[:] = b
        self._lu.apply(self._b, self._x)
        return self._system.view(self._x).copy()
