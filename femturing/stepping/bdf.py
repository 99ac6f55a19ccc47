"""Backward differentiation formulas of variable step and order, as a PETSc TS type."""

import math

import numpy as np
from petsc4py import PETSc

from femturing.fem.system import State, System
from femturing.stepping.history import History, slope_weights, value_weights
from femturing.stepping.newton import Newton, StepFailed, Work
from femturing.stepping.tolerance import Tolerance

HIGHEST_ORDER = 5
# The most that a step may grow, by order. High orders are unstable if steps change quickly.
_GROWTH = {1: 5.0, 2: 2.0, 3: 1.6, 4: 1.4, 5: 1.3}


class Bdf:
    """Each step is tried with `attempt`, and counts once it is passed to `accept`."""

    def __init__(
        self,
        system: System,
        snes: PETSc.SNES,
        t: float,
        state: State,
        tolerance: Tolerance,
        work: Work,
        highest_order: int,
    ) -> None:
        self._tolerance = tolerance
        self._newton = Newton(system, snes, work, iterations=4 if tolerance.controls_steps else 25)
        self.history = History(highest_order + 2, t, state)
        self._highest = highest_order
        self._order = self._used_order = 1
        self._steps_at_order = 0
        self._error = 0.0

    def attempt(self, t: float) -> State:
        """The state at t. Raises StepFailed."""
        times, order = self.history.times, self._order
        nodes = times[: order + 1]
        guess, slope = self.history.combine(value_weights(nodes, t), slope_weights(nodes, t))
        shift = sum(1 / (t - earlier) for earlier in times[:order])
        state = self._newton.solve(t, shift, guess, slope, self._tolerance.scale)
        self._error = self._estimate(t, state - guess, order)
        return state

    def shrinkage(self) -> float | None:
        """The factor for a second try, if the last attempt was not accurate enough."""
        if self._error <= 1:
            return None
        factor = max(0.2, min(0.8, self._factor(self._error, self._order)))
        if factor < 0.5:
            self.retreat()
        return factor

    def retreat(self) -> None:
        """After trouble, go on at a safer order."""
        self._order, self._steps_at_order = max(self._order - 1, 1), 0

    def accept(self, t: float, state: State) -> float:
        """Keep the state and pick the next order. Returns the factor for the next step."""
        times, order = self.history.times, self._order
        self._used_order = order
        self._steps_at_order += 1
        factors = {order: self._factor(self._error, order)}
        if not self._tolerance.controls_steps:
            self._order = min(len(times), self._highest)
        elif self._steps_at_order >= 2:
            others = [q for q in (order - 1, order + 1) if 1 <= q <= self._highest]
            others = [q for q in others if q < len(times)]
            guesses = self.history.combine(*(value_weights(times[: q + 1], t) for q in others))
            for other, guess in zip(others, guesses, strict=True):
                error = self._estimate(t, np.subtract(state, guess, out=guess), other)
                factors[other] = self._factor(error, other) / 1.03
            self._order = max(factors, key=factors.__getitem__)
            if self._order != order:
                self._steps_at_order = 0
        self.history.add(t, state)
        return factors.get(self._order, 1.0)

    def interpolate(self, t: float) -> State:
        weights = value_weights(self.history.times[: self._used_order + 1], t)
        state: State = self.history.combine(weights)[0]
        return state

    def close(self) -> None:
        self._newton.close()

    def _estimate(self, t: float, surprise: State, order: int) -> float:
        """The local error of this order, from how far the state lies from its prediction."""
        times = self.history.times[: order + 1]
        return self._tolerance.norm(surprise) * (t - times[0]) / (t - times[-1])

    @staticmethod
    def _factor(error: float, order: int) -> float:
        wanted = (0.4 / error) ** (1 / (order + 1)) if error > 0 else math.inf
        return min(wanted, _GROWTH[order])
