"""What the explicit Runge-Kutta schemes share: their slopes, step control and interpolation."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

from femturing.core.arrays import Floats
from femturing.fem.system import State, aligned_zeros
from femturing.solvers.time.scheme import (
    INSIDE,
    ExplicitScheme,
    StepContext,
    StepFailed,
    StepReport,
)

ERROR_PER_CHANGE = 0.025
ROUNDING = 1e-14  # relative, per stage squared
LEAST_ERROR = 1e-10  # of the tolerance
MIN_RETRY_FACTOR, MIN_FACTOR, MAX_FACTOR = 0.1, 0.2, 5.0


class RungeKutta(ExplicitScheme):
    """A one-step scheme whose last slope is the next step's first.

    Steps follow Gustafsson's (1994) predictive controller.
    """

    slope_count: ClassVar[int]
    """How many slopes a step keeps, those at its two ends included."""
    error_order: ClassVar[int]
    """The power of the step with which the estimated error grows."""
    safety: ClassVar[float]
    lasting_share: ClassVar[float]
    """Of the estimated error: what stays in the solution."""

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        self.radius = context.radius
        self._first_time = self._last_time = math.nan  # of the first and the last slope
        self._error, self._target_error = 0.0, 1.0
        self._last: tuple[float, float] | None = None  # the error and step of the last success
        self._corrected = False

    @cached_property
    def slopes(self) -> Floats:
        return aligned_zeros(self.slope_count, *self.system.shape)

    def stiffness(self) -> float:
        """An upper estimate of the spectral radius."""
        return self.radius.estimate(self.history.times[0], self.history.state(), self.work.steps)

    @abstractmethod
    def stage_count(self, dt: float) -> int: ...

    @abstractmethod
    def step(self, start: float, state: State, end: float) -> tuple[State, float]:
        """Fill the slopes from the first. Returns the new state and the norm of its error."""

    def attempt(self, t: float) -> State:
        system, start, state = self.system, self.history.times[0], self.history.state()
        if self._first_time != start:
            follows = self._last_time == start
            reusable = follows and not system.depends_on_time
            first = self.slopes[-1] if reusable else system.du_dt(start * (1 + INSIDE), state)
            self.slopes[0], self._first_time = first, start
            self._last = self._last if follows else None
        stages, cost = self.stage_count(t - start), system.cost
        result, self._error = self.step(start, state, t)
        self.work.stages += stages
        system.cost = cost + self.step_cost(t - start)
        if not math.isfinite(self._error):
            raise StepFailed("the equations gave a value that is not finite")
        # An oscillation that the scheme hardly damps would linger at the tolerance. Aiming at an
        # error that is also small beside the step's change lets a run come to rest.
        target = ERROR_PER_CHANGE * self.tolerance.norm_of_sum((1, -1), (result, state))
        if target < 1:
            # No step is short enough to err by less than its rounding.
            size = self.tolerance.norm(state, whole=True)
            target += max(ROUNDING * stages**2 * size, LEAST_ERROR)
        self._target_error, self._corrected = min(1, target), False
        return result

    def rejection_factor(self) -> float | None:
        if self._error <= 1:
            return None
        self.on_reject()
        return max(MIN_RETRY_FACTOR, self.safety / self._error ** (1 / self.error_order))

    def last_step(self) -> StepReport:
        return StepReport(self.method, self.lasting_share * min(self._error, 1))

    def on_correction(self) -> None:
        self._corrected = True

    def accept(self, t: float, state: State) -> float:
        dt, error = t - self.history.times[0], max(self._error / self._target_error, LEAST_ERROR)
        if self._corrected:
            self.slopes[-1] = self.system.du_dt(t * (1 - INSIDE), state)
        self._last_time = t
        self.history.add(t, state)
        factor = self.safety / error ** (1 / self.error_order)
        if self._last is not None:
            # Follow a rising error before it causes a rejection.
            factor *= min(1, dt / self._last[1] * (self._last[0] / error) ** (1 / self.error_order))
        self._last = error, dt
        return min(max(factor, MIN_FACTOR), MAX_FACTOR)

    def interpolate(self, t: float) -> State:
        """Cubic Hermite."""
        (end, start), new, old = self.history.times[:2], *map(self.history.state, (0, 1))
        dt, s = end - start, (t - start) / (end - start)
        bend = dt * ((1 - s) * self.slopes[0] - s * self.slopes[-1])
        return old + s * s * (3 - 2 * s) * (new - old) + s * (1 - s) * bend
