"""A stabilised explicit scheme, for problems that are only mildly stiff."""

import functools
import math

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.system import Stage, State
from femturing.model.equations import Needs
from femturing.solvers.time.runge_kutta import RungeKutta
from femturing.solvers.time.scheme import INSIDE

MAX_STAGES = 500  # rounding grows with the square of this
STAGES_SQUARED = 1.54  # per unit of step times spectral radius
ERROR_CONSTANT = 0.8  # the local error over the defect in the trapezoidal rule
OVERHEAD = 6  # of a step, in the unit of `System.cost`


class Rkc(RungeKutta):
    """The Runge-Kutta-Chebyshev method of order 2 (Sommeijer, Shampine and Verwer 1997).

    It is stable in a thin strip along the negative real axis, whose length grows with the square
    of the number of stages. So the spectrum must be nearly real, which rules out drift.
    """

    handles = Needs.ANISOTROPY
    slope_count, error_order, safety, lasting_share = 2, 3, 0.8, 0.3

    def max_step(self) -> float:
        radius = self.stiffness()
        return (MAX_STAGES**2 - 1) / (STAGES_SQUARED * radius) if radius else math.inf

    def stage_count(self, dt: float) -> int:
        return 1 + int(min(math.sqrt(1 + STAGES_SQUARED * dt * self.stiffness()), MAX_STAGES))

    def step_cost(self, dt: float) -> float:
        return (self.stage_count(dt) + 1) * self.system.rhs_cost + OVERHEAD

    def on_reject(self) -> None:
        self.radius.expire()

    def step(self, start: float, state: State, end: float) -> tuple[State, float]:
        dt, slopes = end - start, self.slopes
        stages = unit_stages(self.stage_count(dt)) * Stage(dt, dt, 1, 1, 1, dt, dt)
        stages[:, :2] += start * (1 + INSIDE)
        result = self.system.stages(state, slopes[0], stages)
        slopes[1] = self.system.du_dt(end * (1 - INSIDE), result)
        defect = (1, -1, dt / 2, dt / 2), (state, result, *slopes)
        return result, ERROR_CONSTANT * self.tolerance.norm_of_sum(*defect)


SCHEME = Rkc


@functools.lru_cache(maxsize=64)
def unit_stages(count: int) -> Floats:
    """Of a step from 0 to 1. In the paper's notation, with its damping of 2/13."""
    w0 = 1 + 2 / (13 * count**2)
    # Chebyshev polynomials at w0, with their first two derivatives.
    value, first, second = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
    for _ in range(count - 1):
        second.append(4 * first[-1] + 2 * w0 * second[-1] - second[-2])
        first.append(2 * value[-1] + 2 * w0 * first[-1] - first[-2])
        value.append(2 * w0 * value[-1] - value[-2])
    w1 = first[count] / second[count]
    b = [second[j] / first[j] ** 2 for j in (2, 2, *range(2, count + 1))]
    times = [0.0, b[1] * w1, *(w1 * second[j] / first[j] for j in range(2, count + 1))]

    stages = [Stage(0, times[1], 0, 0, 1, 0, b[1] * w1)]
    for j in range(2, count + 1):
        current, older = 2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2]
        gain = current * w1 / w0
        lag = -gain * (1 - b[j - 1] * value[j - 1])
        stages.append(Stage(times[j - 1], times[j], older, current, 1 - current - older, lag, gain))
    return np.array(stages)
