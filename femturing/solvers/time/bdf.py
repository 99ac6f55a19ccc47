"""Backward differentiation formulas of variable step and order."""

import math

import numpy as np

from femturing.fem.system import State, System
from femturing.solvers.time.history import History, slope_weights, value_weights
from femturing.solvers.time.memory import Memory
from femturing.solvers.time.newton import Newton
from femturing.solvers.time.scheme import INSIDE, Work
from femturing.solvers.time.tolerance import Tolerance

HIGHEST_ORDER = 5
# The most that a step may grow, by order. High orders are unstable if steps change quickly.
_GROWTH = {1: 5.0, 2: 2.0, 3: 1.6, 4: 1.4, 5: 1.3}
_OVERHEAD = 20  # of a step, in evaluations of the rate
# The ratio of two successive differences, or the angle θ that an oscillation turns in a step.
# Orders 3 and 4 amplify it by θ⁴/4 and θ⁶/3 a step: at these angles, by 0.7% a radian.
_UNRESOLVED = {3: 0.3, 4: 0.45, 5: 0.65}


class Bdf:
    def __init__(
        self,
        system: System,
        history: History,
        tolerance: Tolerance,
        work: Work,
        highest_order: int,
    ) -> None:
        self._tolerance = tolerance
        self._newton = Newton(system, work, iterations=4 if tolerance.controls_steps else 25)
        self._history = history
        self._system = system
        self._highest = highest_order
        self._order = self._used_order = 1
        self._steps_at_order = 0
        self._error = 0.0

    def resume(self) -> None:
        """Go on from steps that another scheme took."""
        self._order, self._steps_at_order = min(2, self._highest), 0

    def longest_step(self) -> float:
        return math.inf

    def attempt(self, t: float) -> State:
        self._system.cost += _OVERHEAD
        times, order = self._history.times, self._order
        nodes = times[: order + 1]
        guess, slope = self._history.combine(value_weights(nodes, t), slope_weights(nodes, t))
        shift = sum(1 / (t - earlier) for earlier in times[:order])
        state = self._newton.solve(t * (1 - INSIDE), shift, guess, slope, self._tolerance.scale)
        self._error = self._estimate(t, state - guess, order)
        return state

    def shrinkage(self) -> float | None:
        if self._error <= 1:
            return None
        factor = max(0.2, min(0.8, _factor(self._error, self._order)))
        if factor < 0.5:
            self.retreat()
        return factor

    def retreat(self) -> None:
        self._order, self._steps_at_order = max(self._order - 1, 1), 0

    def accept(self, t: float, state: State) -> float:
        order = self._used_order = self._order
        self._steps_at_order += 1
        errors = {order: self._error}
        if not self._tolerance.controls_steps:
            self._order = min(len(self._history.times), self._highest)
        elif self._steps_at_order >= 2:
            errors |= self._errors_at_nearby_orders(t, state)
            self._order = _best_order(order, errors)
            if self._order != order:
                self._steps_at_order = 0
        self._history.add(t, state)
        return _factor(errors.get(self._order, 0.0), self._order)

    def interpolate(self, t: float) -> State:
        weights = value_weights(self._history.times[: self._used_order + 1], t)
        state: State = self._history.combine(weights)[0]
        return state

    def persist(self, memory: Memory) -> None:
        self._history.persist(memory)
        memory.attributes("bdf", self, "_order", "_steps_at_order")

    def close(self) -> None:
        self._newton.close()

    def _estimate(self, t: float, surprise: State, order: int) -> float:
        """The local error of this order, from how far the state lies from its prediction."""
        times = self._history.times[: order + 1]
        return self._tolerance.norm(surprise) * (t - times[0]) / (t - times[-1])

    def _errors_at_nearby_orders(self, t: float, state: State) -> dict[int, float]:
        times, highest = self._history.times, min(self._highest, len(self._history.times) - 1)
        orders = [q for q in (self._order - 1, self._order + 1) if 1 <= q <= highest]
        guesses = self._history.combine(*(value_weights(times[: q + 1], t) for q in orders))
        return {
            order: self._estimate(t, np.subtract(state, guess, out=guess), order)
            for order, guess in zip(orders, guesses, strict=True)
        }


def _factor(error: float, order: int) -> float:
    wanted = (0.4 / error) ** (1 / (order + 1)) if error > 0 else math.inf
    return min(wanted, _GROWTH[order])


def _best_order(order: int, errors: dict[int, float]) -> int:
    """The order that allows the longest step, among those that resolve what they see.

    Above order 2 the formulas amplify a lightly damped oscillation, as near a Hopf point, until it
    fills the tolerance and pins the step. Successive differences then stop shrinking.
    """

    def resolved(q: int) -> bool:
        margin = 1 if q == order else 0.8
        return q <= 2 or (q + 1) * errors[q] <= margin * _UNRESOLVED[q] * q * errors[q - 1]

    choices = [q for q in errors if q < order or resolved(q)]
    return max(choices, key=lambda q: _factor(errors[q], q) * (1.03 if q == order else 1))
