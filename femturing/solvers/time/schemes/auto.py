"""Whichever of an explicit and an implicit scheme is the cheaper at the time."""

from typing import ClassVar

from femturing.fem.system import State
from femturing.solvers.time.checkpoint import Checkpoint
from femturing.solvers.time.scheme import ExplicitScheme, Scheme, StepContext
from femturing.solvers.time.schemes.implicit import Bdf
from femturing.solvers.time.schemes.rkc import Rkc

WINDOW = 10  # steps between decisions
STALE_WINDOWS = 10  # implicit ones, after which the stiffness is estimated again
STEP_RATIO = 1.3  # implicit steps over explicit ones, where the two cost about the same
# Of an implicit step, until one has been counted: its cost, and its evaluations of F.
IMPLICIT_COST, IMPLICIT_EVALUATIONS = 60.0, 15
HYSTERESIS = 1.2


class StiffnessSwitch(Scheme):
    """Switches on counted work, and so alike on any machine, in the spirit of Petzold (1983).

    The two schemes share their history, so either can go on where the other left off.
    """

    explicit_class: ClassVar[type[ExplicitScheme]] = Rkc
    implicit_class: ClassVar[type[Scheme]] = Bdf
    handles = explicit_class.handles & implicit_class.handles

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        self._implicit, self._explicit = self.implicit_class(context), self.explicit_class(context)
        self._current: Scheme = self._explicit
        self._last: Scheme = self._explicit
        self._implicit_cost = IMPLICIT_COST + IMPLICIT_EVALUATIONS * (self.system.rhs_cost - 1)
        self._min_windows = 1  # between switches; it doubles when one proves wrong
        self._windows = 0
        self._abandoned_cost = 0.0
        self._open_window(self.history.times[0])

    def max_step(self) -> float:
        return self._current.max_step()

    def attempt(self, t: float) -> State:
        return self._current.attempt(t)

    def rejection_factor(self) -> float | None:
        return self._current.rejection_factor()

    def accept(self, t: float, state: State) -> float:
        factor, self._last = self._current.accept(t, state), self._current
        self._steps += 1
        if self._steps == WINDOW:
            self._decide(t)
            self._open_window(t)
        return factor if self._current is self._last else min(factor, 1.0)

    def on_reject(self) -> None:
        self._current.on_reject()

    def interpolate(self, t: float) -> State:
        return self._last.interpolate(t)

    def state_dict(self) -> Checkpoint:
        own = {
            "implicit_effort": self._implicit_cost,
            "patience": self._min_windows,
            "windows": self._windows,
            "abandoned_cost": self._abandoned_cost,
            "implicit": self._current is self._implicit,
        }
        parts = self._implicit.state_dict() | self._explicit.state_dict()
        return parts | Checkpoint({"switching": own})

    def load_state_dict(self, saved: Checkpoint) -> None:
        self._implicit.load_state_dict(saved)
        self._explicit.load_state_dict(saved)
        own = saved.values["switching"]
        self._implicit_cost, self._abandoned_cost = own["implicit_effort"], own["abandoned_cost"]
        self._min_windows, self._windows = own["patience"], own["windows"]
        self._current = self._implicit if own["implicit"] else self._explicit
        self._open_window(self.history.times[0])

    def close(self) -> None:
        self._implicit.close()
        self._explicit.close()

    def _open_window(self, t: float) -> None:
        self._steps, self._window_start, self._cost_before = 0, t, self.system.cost

    def _decide(self, t: float) -> None:
        """Compare the two schemes' costs per unit of simulated time."""
        dt = (t - self._window_start) / WINDOW
        step_cost = (self.system.cost - self._cost_before) / WINDOW
        self._windows += 1
        if self._current is self._implicit:
            self._implicit_cost = step_cost
            if self._windows % STALE_WINDOWS == 0:
                self._explicit.restart()
            other = self._explicit.step_cost(dt / STEP_RATIO) * STEP_RATIO / dt
        else:
            other = self._implicit_cost / (dt * STEP_RATIO)
        cost = step_cost / dt
        regretted = self._windows == 2 and cost > HYSTERESIS * self._abandoned_cost > 0
        if regretted or (self._windows > self._min_windows and cost > HYSTERESIS * other):
            if regretted:
                self._min_windows = 2 * self._min_windows + 2
            self._abandoned_cost, self._windows = 0.0 if regretted else cost, 0
            self._current = self._explicit if self._current is self._implicit else self._implicit
            self._explicit.restart()
            self._implicit.restart()


SCHEME = StiffnessSwitch
