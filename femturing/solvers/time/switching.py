"""Switch between the explicit and the implicit scheme on counted work."""

from femturing.fem.system import State, System
from femturing.solvers.time.bdf import Bdf
from femturing.solvers.time.history import History
from femturing.solvers.time.memory import Memory
from femturing.solvers.time.rkc import Rkc

WINDOW = 10  # steps between decisions
STEP_RATIO = 1.3  # implicit steps over explicit ones, where the two cost about the same
IMPLICIT_EFFORT = 60.0  # of a step, until one has been counted
HYSTERESIS = 1.2


class Switching:
    """The schemes share their history, so either can go on where the other left off."""

    def __init__(self, system: System, history: History, explicit: Rkc, implicit: Bdf) -> None:
        self._system, self._history = system, history
        self._explicit, self._implicit = explicit, implicit
        self._current: Rkc | Bdf = explicit
        self._last: Rkc | Bdf = explicit
        self._implicit_effort = IMPLICIT_EFFORT + 15 * (system.rhs_cost - 1)
        self._patience = 1  # windows to wait after a switch; it doubles when one proves wrong
        self._windows = 0
        self._abandoned_cost = 0.0
        self._open_window()

    def longest_step(self) -> float:
        return self._current.longest_step()

    def attempt(self, t: float) -> State:
        return self._current.attempt(t)

    def shrinkage(self) -> float | None:
        return self._current.shrinkage()

    def retreat(self) -> None:
        self._current.retreat()

    def accept(self, t: float, state: State) -> float:
        factor, self._last = self._current.accept(t, state), self._current
        self._steps += 1
        if self._steps == WINDOW:
            self._decide()
            self._open_window()
        return factor if self._current is self._last else min(factor, 1.0)

    def interpolate(self, t: float) -> State:
        return self._last.interpolate(t)

    def persist(self, memory: Memory) -> None:
        self._implicit.persist(memory)
        names = ("_implicit_effort", "_patience", "_windows", "_abandoned_cost")
        memory.attributes("switching", self, *names)
        if memory.values["switching"].setdefault("implicit", self._current is self._implicit):
            self._current = self._implicit
        if memory.restoring:
            self._open_window()

    def close(self) -> None:
        self._implicit.close()

    def _open_window(self) -> None:
        self._steps, self._began, self._effort = 0, self._history.times[0], self._system.cost

    def _decide(self) -> None:
        """Costs are efforts per unit of simulated time."""
        dt = (self._history.times[0] - self._began) / WINDOW
        effort = (self._system.cost - self._effort) / WINDOW
        self._windows += 1
        if self._current is self._implicit:
            self._implicit_effort = effort
            if self._windows % 10 == 0:
                self._explicit.radius.expire()
            other = self._explicit.effort(dt / STEP_RATIO) * STEP_RATIO / dt
        else:
            other = self._implicit_effort / (dt * STEP_RATIO)
        cost = effort / dt
        regretted = self._windows == 2 and cost > HYSTERESIS * self._abandoned_cost > 0
        if regretted or (self._windows > self._patience and cost > HYSTERESIS * other):
            self._patience = 2 * self._patience + 2 if regretted else self._patience
            self._abandoned_cost, self._windows = 0.0 if regretted else cost, 0
            self._switch()

    def _switch(self) -> None:
        self._current = self._explicit if self._current is self._implicit else self._implicit
        self._explicit.radius.expire()
        self._implicit.resume()
