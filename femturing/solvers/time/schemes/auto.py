"""Whichever scheme is the cheapest at the time."""

import math
from statistics import fmean, median
from typing import NamedTuple

from femturing.fem.system import State
from femturing.solvers.time.checkpoint import Checkpoint
from femturing.solvers.time.methods import scheme_class
from femturing.solvers.time.scheme import ExplicitScheme, Scheme, StepContext, StepReport


class Profile(NamedTuple):
    """What is expected of a scheme before it has been tried."""

    step: float
    """At one tolerance, relative to those of the other schemes."""
    overhead: float
    """The cost of a step on the smallest mesh, in the unit of `System.cost` for one unknown."""


PROFILES = {
    "rkc": Profile(step=1.0, overhead=2e5),
    "rk": Profile(step=3.0, overhead=2e5),
    "exponential": Profile(step=1.2, overhead=4e5),
    "implicit": Profile(step=1.3, overhead=4e5),
}
WINDOW = 8  # steps between decisions
# Of an implicit step, until one has been counted: its cost, and its evaluations of F.
IMPLICIT_COST, IMPLICIT_EVALUATIONS = 60.0, 15
HYSTERESIS = 1.2
SWITCH_COST = 30  # steps. It must pay off within as many as the run has taken.
HELD_BACK = 0.9  # steps over those that the scheme asked for
# In time, an unused scheme is credited with steps so much longer than its profile gives, so that a
# close rival is tried. The second factor is for when stability alone limits the present steps.
OPTIMISM, BEYOND_STABILITY = 1.5, 8
PATIENCE, BACKOFF = 8, 5  # windows for that, and their factor after a trial that is lost


class CheapestScheme(Scheme):
    """Switches on counted work, and so alike on any machine, in the spirit of Petzold (1983).

    Each scheme's cost per unit of time follows from the step that it would take. That is the
    present step times a ratio, which is measured at each switch. The schemes share their history,
    so any can go on where another left off.
    """

    handles = scheme_class("implicit").handles

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        self._context = context
        self._names = [name for name in PROFILES if scheme_class(name).suits(context)]
        self._schemes: dict[str, Scheme] = {}
        self._name = self._names[0]
        self._current = self._last = self._scheme(self._name)
        self._log_ratios = dict.fromkeys(PROFILES, 0.0)  # of the steps to those in PROFILES
        self._implicit_cost = IMPLICIT_COST + IMPLICIT_EVALUATIONS * (self.system.rhs_cost - 1)
        self._patience = dict.fromkeys(PROFILES, PATIENCE)
        self._windows = 0  # since the last switch
        self._former: str | None = None  # the scheme before it, while the new one is on trial
        self._expected: float | None = None  # the step at that switch, until it is measured
        self._asked = math.inf
        self._open_window()

    def max_step(self) -> float:
        return self._current.max_step()

    def attempt(self, t: float) -> State:
        return self._current.attempt(t)

    def rejection_factor(self) -> float | None:
        return self._current.rejection_factor()

    def on_correction(self) -> None:
        self._current.on_correction()

    def on_reject(self) -> None:
        self._current.on_reject()

    def accept(self, t: float, state: State) -> float:
        dt, allowed = t - self.history.times[0], min(self._asked, self.max_step())
        factor, self._last = self._current.accept(t, state), self._current
        self._asked = dt * factor if self.tolerance.controls_steps else math.inf
        self._steps.append((dt, self._asked, dt / allowed))
        if len(self._steps) == WINDOW:
            factor = min(factor, self._decide() / dt)
            self._open_window()
        return factor

    def last_step(self) -> StepReport:
        return self._last.last_step()

    def interpolate(self, t: float) -> State:
        return self._last.interpolate(t)

    def state_dict(self) -> Checkpoint:
        own = {
            "method": self._name,
            "log_ratios": self._log_ratios,
            "implicit_effort": self._implicit_cost,
            "windows": self._windows,
            "expected": self._expected,
            "former": self._former,
            "patiences": self._patience,
        }
        return self._current.state_dict() | Checkpoint({"switching": own})

    def load_state_dict(self, saved: Checkpoint) -> None:
        own = saved.values["switching"]
        self._name = own.get("method") or ("implicit" if own["implicit"] else "rkc")
        self._current = self._scheme(self._name)
        self._current.load_state_dict(saved)
        self._log_ratios |= own.get("log_ratios", {})
        self._implicit_cost, self._windows = own["implicit_effort"], own["windows"]
        self._expected, self._former = own.get("expected"), own.get("former")
        self._patience |= own.get("patiences", {})
        self._open_window()

    def close(self) -> None:
        for scheme in self._schemes.values():
            scheme.close()

    def _scheme(self, name: str) -> Scheme:
        if name not in self._schemes:
            self._schemes[name] = scheme_class(name)(self._context)
        return self._schemes[name]

    def _open_window(self) -> None:
        self._cost_before = self.system.cost
        # Each step, the one asked for next, and the first over what the scheme allowed.
        self._steps: list[tuple[float, float, float]] = []

    def _decide(self) -> float:
        """Choose the scheme for the next window. Returns a bound on its first step."""
        self._windows += 1
        if self._windows == 1:  # The steps are still finding their length.
            return math.inf
        taken, asked, shares = zip(*self._steps, strict=True)
        # The growth of a pattern, a switch in time or a fixed step holds back every scheme alike.
        limit = fmean(taken) if median(shares) < HELD_BACK else math.inf
        is_at_edge = taken[-1] > HELD_BACK * self.max_step()
        step = taken[-1] if is_at_edge else median(asked)
        if self._expected is not None and limit == math.inf and not is_at_edge:
            self._log_ratios[self._name] += math.log(step / self._expected)
        if self._name == "implicit":
            self._implicit_cost = (self.system.cost - self._cost_before) / WINDOW
        steps = self._likely_steps(step, BEYOND_STABILITY if is_at_edge else OPTIMISM)
        rates = {name: self._cost_rate(name, min(dt, limit)) for name, dt in steps.items()}
        former, self._former, self._expected = self._former, None, None
        best = former or min(rates, key=rates.__getitem__)
        margin = 1 if former else HYSTERESIS + SWITCH_COST / self.work.steps
        if rates[self._name] <= margin * rates[best]:
            self._patience[self._name] = PATIENCE
            return math.inf
        if former:
            self._patience[self._name] *= BACKOFF
        else:
            self._former, self._expected = self._name, steps[best] if limit == math.inf else None
        self._name, self._current, self._windows = best, self._scheme(best), 0
        self._current.restart()
        return steps[best]

    def _likely_steps(self, step: float, optimism: float) -> dict[str, float]:
        """Of each scheme, from that of the present one. What was learnt of the others fades."""
        own, steps = self._log_ratios[self._name], {self._name: step}
        for name in self._names:
            if name != self._name:
                lesson = self._log_ratios[name] - own
                if name != self._former:
                    lesson += (math.log(optimism) - lesson) / self._patience[name]
                self._log_ratios[name] = own + lesson
                ratio = PROFILES[name].step / PROFILES[self._name].step
                steps[name] = step * ratio * math.exp(lesson)
        return steps

    def _cost_rate(self, name: str, dt: float) -> float:
        """Per unit of time, if accuracy allows steps of dt."""
        cost = self._implicit_cost
        if name != "implicit":
            scheme = self._scheme(name)
            assert isinstance(scheme, ExplicitScheme)
            dt = min(dt, scheme.max_step())
            cost = scheme.step_cost(dt)
        return (cost + PROFILES[name].overhead / self.system.size) / dt


SCHEME = CheapestScheme
