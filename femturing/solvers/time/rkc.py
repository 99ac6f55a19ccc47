"""The second-order Runge-Kutta-Chebyshev method of Sommeijer, Shampine and Verwer (1997).

It is explicit, and its stability interval grows with the square of the number of stages.
"""

import math

import numpy as np

from femturing.fem.system import Stage, State, System
from femturing.solvers.time.history import History
from femturing.solvers.time.memory import Memory
from femturing.solvers.time.scheme import INSIDE, StepFailed, Work
from femturing.solvers.time.spectral_radius import SpectralRadius
from femturing.solvers.time.tolerance import Tolerance

MOST_STAGES = 500  # rounding grows with the square of this
ERROR_PER_CHANGE = 0.025
_STAGES_SQUARED = 1.54  # per unit of step times spectral radius
_OVERHEAD = 8  # of a step, in evaluations of the rate


class Rkc:
    def __init__(self, system: System, history: History, tolerance: Tolerance, work: Work) -> None:
        self._work = work
        self._system, self._history, self._tolerance = system, history, tolerance
        self.radius = SpectralRadius(system)
        self._slope: State | None = None
        self._slope_time = math.nan
        self._former_slope = self._result = self._result_slope = np.empty(0)
        self._error, self._aim = 0.0, 1.0
        self._last: tuple[float, float] | None = None  # the error and step of the last success

    def longest_step(self) -> float:
        radius = self.radius.at(self._history.times[0], self._history.state(), self._tolerance)
        return (MOST_STAGES**2 - 1) / (_STAGES_SQUARED * radius) if radius else math.inf

    def effort(self, dt: float) -> float:
        """What a step of this length would cost, in evaluations of the nodal rate."""
        return self._stage_count(dt) * self._system.rhs_cost + _OVERHEAD

    def attempt(self, t: float) -> State:
        system, start, state = self._system, self._history.times[0], self._history.state()
        if self._slope is None or self._slope_time != start:
            self._slope = system.du_dt(start * (1 + INSIDE), state)
            self._slope_time, self._last = start, None
        elif system.depends_on_time:
            self._slope = system.du_dt(start * (1 + INSIDE), state)
        dt = t - start
        stages = recipe(start * (1 + INSIDE), dt, self._stage_count(dt))
        self._work.stages += len(stages)
        self._result = system.stages(state, self._slope, stages)
        self._result_slope = system.du_dt(t * (1 - INSIDE), self._result)
        estimate = self._slope + self._result_slope
        estimate *= dt / 2
        estimate += state
        estimate -= self._result
        self._error = 0.8 * self._tolerance.norm(estimate)
        # The method damps oscillations so weakly that they would linger at the tolerance. Aiming
        # at an error that is also small beside the step's change lets a run come to rest.
        change = self._tolerance.norm(self._result - state)
        self._aim = min(1, ERROR_PER_CHANGE * change)
        if self._aim < 1:
            # No step is short enough to err by less than its rounding.
            rounding = 1e-14 * len(stages) ** 2 * self._tolerance.norm(state)
            self._aim = min(1, self._aim + max(rounding, 1e-10))
        system.cost += _OVERHEAD
        if not math.isfinite(self._error):
            raise StepFailed("the equations gave a value that is not finite")
        return self._result.copy()

    def shrinkage(self) -> float | None:
        if self._error <= 1:
            return None
        self.retreat()
        return max(0.1, 0.8 / self._error ** (1 / 3))

    def retreat(self) -> None:
        self.radius.expire()

    def accept(self, t: float, state: State) -> float:
        assert self._slope is not None
        dt, error = t - self._history.times[0], max(self._error / self._aim, 1e-10)
        edited = self._system.reduce(np.array([not np.array_equal(state, self._result)]))[0]
        self._former_slope = self._slope
        self._slope = self._result_slope
        if edited:
            self._slope = self._system.du_dt(t * (1 - INSIDE), state)
        self._slope_time = t
        self._history.add(t, state)
        self.radius.age += 1
        factor = 0.8 / error ** (1 / 3)
        if self._last is not None:
            # Follow a rising error before it causes a rejection.
            factor *= min(1, dt / self._last[1] * (self._last[0] / error) ** (1 / 3))
        self._last = error, dt
        return min(max(factor, 0.2), 5.0)

    def interpolate(self, t: float) -> State:
        """Cubic Hermite."""
        assert self._slope is not None
        (end, start), new, old = self._history.times[:2], *map(self._history.state, (0, 1))
        dt, s = end - start, (t - start) / (end - start)
        bend = dt * ((1 - s) * self._former_slope - s * self._slope)
        return old + s * s * (3 - 2 * s) * (new - old) + s * (1 - s) * bend

    def persist(self, memory: Memory) -> None:
        self._history.persist(memory)

    def close(self) -> None:
        pass

    def _stage_count(self, dt: float) -> int:
        radius = self.radius.at(self._history.times[0], self._history.state(), self._tolerance)
        return 1 + int(min(math.sqrt(1 + _STAGES_SQUARED * dt * radius), MOST_STAGES))


def recipe(start: float, dt: float, count: int) -> list[Stage]:
    w0 = 1 + 2 / (13 * count**2)
    # Chebyshev polynomials at w0, with their first two derivatives.
    value, first, second = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
    for _ in range(count - 1):
        second.append(4 * first[-1] + 2 * w0 * second[-1] - second[-2])
        first.append(2 * value[-1] + 2 * w0 * first[-1] - first[-2])
        value.append(2 * w0 * value[-1] - value[-2])
    w1 = first[count] / second[count]
    b = [second[j] / first[j] ** 2 for j in (2, 2, *range(2, count + 1))]
    fractions = [0.0, b[1] * w1, *(w1 * second[j] / first[j] for j in range(2, count + 1))]
    times = [start + dt * fraction for fraction in fractions]

    stages = [Stage(start, times[1], 0, 0, 1, 0, dt * b[1] * w1)]
    for j in range(2, count + 1):
        current, older = 2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2]
        gain = dt * current * w1 / w0
        lag = -gain * (1 - b[j - 1] * value[j - 1])
        stages.append(Stage(times[j - 1], times[j], older, current, 1 - current - older, lag, gain))
    return stages
