"""Accurate solves with a system's operator, by the factorisation that time stepping uses."""

from femturing.fem.preconditioners import Assembled, use_lu
from femturing.fem.system import State, System


class DirectSolver:
    def __init__(self, system: System) -> None:
        self._system = system
        self._lu: Assembled | None = None
        self._b, self._x = system.vector(), system.vector()

    def factor(self, t: float, state: State, shift: float) -> None:
        self._system.linearise(t, state, shift)
        self._lu = self._lu or Assembled(self._system, use_lu, refresh_cost=0)
        self._lu.refresh()

    def solve(self, b: State) -> State:
        """With one step of refinement, since the factorisation may not pivot.

        The system must not have been linearised again since `factor`.
        """
        x = self._apply(b)
        self._system.apply(x, self._system.view(self._b))
        return x + self._apply(b - self._system.view(self._b))

    def close(self) -> None:
        if self._lu is not None:
            self._lu.close()
        self._b.destroy()
        self._x.destroy()

    def _apply(self, b: State) -> State:
        assert self._lu is not None
        self._system.view(self._b)[:] = b
        self._lu.apply(self._b, self._x)
        return self._system.view(self._x).copy()
