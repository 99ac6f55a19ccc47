"""An explicit scheme of high order, for waves and oscillations that are not stiff."""

import math

import numpy as np

from femturing.core.parallel import warn_once
from femturing.fem.system import State
from femturing.model.equations import Needs
from femturing.solvers.time.runge_kutta import RungeKutta
from femturing.solvers.time.scheme import INSIDE

# The tableau without its first row. Its last row gives the new state.
FRACTIONS = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
WEIGHTS = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# What raises the Hermite interpolant to order 4 (Shampine 1986).
QUARTIC = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
# Steps are so long that the orders 4 and 5 hardly differ. With this weight on the estimate, a
# relaxation oscillation ends as accurate as it does by BDF at the same tolerance.
ERROR_WEIGHT = 10
STABLE = 3.3  # the step times the spectral radius, on the negative real axis
# So many steps in a row at that limit, and this far within the tolerance, show a stiff problem.
STIFF_STEPS, NEEDLESSLY_ACCURATE = 2000, 0.01
STAGE_COST, OVERHEAD = 1.3, 6  # in the unit of `System.cost`


class DormandPrince(RungeKutta):
    """The embedded pair of orders 5 and 4 (Dormand and Prince 1980), with six stages a step."""

    handles = Needs.DRIFT | Needs.ANISOTROPY
    slope_count, error_order, safety, lasting_share = len(ERROR), 5, 0.85, 0.08

    _stiff_steps = 0

    def max_step(self) -> float:
        radius = self.stiffness()
        return STABLE / radius if radius else math.inf

    def stage_count(self, dt: float) -> int:
        return len(FRACTIONS)

    def step_cost(self, dt: float) -> float:
        return len(FRACTIONS) * STAGE_COST * self.system.rhs_cost + OVERHEAD

    def step(self, start: float, state: State, end: float) -> tuple[State, float]:
        dt = end - start
        times = np.minimum(start + dt * FRACTIONS, end * (1 - INSIDE))
        result = self.system.runge_kutta(state, self.slopes, times, dt * WEIGHTS)
        weights = (ERROR_WEIGHT * dt * ERROR).tolist()
        error = self.tolerance.norm_of_sum(weights, self.slopes)
        is_stiff = error < NEEDLESSLY_ACCURATE and dt > self.max_step() / 2
        self._stiff_steps = self._stiff_steps + 1 if is_stiff else 0
        if self._stiff_steps == STIFF_STEPS:
            warn_once(
                self.system.comm,
                f"The method rk must take steps of {dt:.2g} to stay stable, which is far shorter "
                "than accuracy needs. The method auto would be much faster.",
            )
        return result, error

    def interpolate(self, t: float) -> State:
        end, start = self.history.times[:2]
        dt, s = end - start, (t - start) / (end - start)
        bump = np.tensordot(dt * (s * (1 - s)) ** 2 * QUARTIC, self.slopes, 1)
        return super().interpolate(t) + bump


SCHEME = DormandPrince
