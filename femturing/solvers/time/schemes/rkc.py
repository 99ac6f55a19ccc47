"""A stabilised explicit scheme, for problems that are only mildly stiff."""

import math

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.start import uniform_noise
from femturing.fem.system import Stage, State
from femturing.model.equations import Needs
from femturing.solvers.time.scheme import INSIDE, ExplicitScheme, StepContext, StepFailed

LIFETIME = 20  # steps
MARGIN = 1.15
MIN_ITERATIONS, MAX_ITERATIONS = 4, 50
CONVERGED = 0.005  # relative change of the estimate
FRESH_NOISE = 0.1  # beside the last eigenvector


class SpectralRadius:
    """Of M⁻¹ dF/du at the latest state, by power iteration. Add 1 to `age` after each step."""

    def __init__(self, context: StepContext) -> None:
        self._context, system = context, context.system
        self._vector = uniform_noise(0, system.space.ids, system.shape[1])
        self._value = 0.0
        self.age = LIFETIME

    def expire(self) -> None:
        self.age = LIFETIME

    def estimate(self) -> float:
        """An upper estimate, renewed when it is old. Collective."""
        if self.age >= LIFETIME:
            self._value, self.age = MARGIN * self._iterate(), 0
        return self._value

    def _iterate(self) -> float:
        context = self._context
        system, history, tolerance = context.system, context.history, context.tolerance
        system.linearise(history.times[0], history.state(), 0.0)
        # Fresh noise lets in a mode that has become the stiffest elsewhere on the mesh.
        noise = uniform_noise(1, system.space.ids, system.shape[1]) * tolerance.scale
        size = tolerance.norm(self._vector) if self._value else math.inf
        vector, image = noise * FRESH_NOISE + self._vector / (size or math.inf), self._vector
        size, estimate = tolerance.norm(vector), 0.0
        for count in range(1, MAX_ITERATIONS + 1):
            vector /= size
            system.apply(vector, image)
            vector = system.divide_by_mass(image)
            previous, estimate = estimate, tolerance.norm(vector)
            if not 0 < estimate < math.inf:
                return 0.0
            size = estimate
            if count >= MIN_ITERATIONS and abs(estimate - previous) <= CONVERGED * estimate:
                break
        self._vector = vector
        return max(estimate, previous)


MAX_STAGES = 500  # rounding grows with the square of this
STAGES_SQUARED = 1.54  # per unit of step times spectral radius
ERROR_CONSTANT = 0.8  # the local error over the defect in the trapezoidal rule
ERROR_PER_CHANGE = 0.025
ROUNDING = 1e-14  # relative, per stage squared
LEAST_ERROR = 1e-10  # of the tolerance
SAFETY = 0.8
MIN_RETRY_FACTOR, MIN_FACTOR, MAX_FACTOR = 0.1, 0.2, 5.0
OVERHEAD = 8  # of a step, in the unit of `System.cost`


class Rkc(ExplicitScheme):
    """The Runge-Kutta-Chebyshev method of order 2 (Sommeijer, Shampine and Verwer 1997).

    It is stable in a thin strip along the negative real axis, whose length grows with the square
    of the number of stages. So the spectrum must be nearly real, which rules out drift.
    """

    handles = Needs.ANISOTROPY

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        self._radius = SpectralRadius(context)
        self._du_dt = self._former_du_dt = self._result = self._result_du_dt = np.empty(0)
        self._du_dt_time = math.nan
        self._error, self._target_error = 0.0, 1.0
        self._last: tuple[float, float] | None = None  # the error and step of the last success

    def max_step(self) -> float:
        radius = self._radius.estimate()
        return (MAX_STAGES**2 - 1) / (STAGES_SQUARED * radius) if radius else math.inf

    def step_cost(self, dt: float) -> float:
        return self._stage_count(dt) * self.system.rhs_cost + OVERHEAD

    def attempt(self, t: float) -> State:
        system, start, state = self.system, self.history.times[0], self.history.state()
        if self._du_dt_time != start:
            self._du_dt = system.du_dt(start * (1 + INSIDE), state)
            self._du_dt_time, self._last = start, None
        elif system.depends_on_time:
            self._du_dt = system.du_dt(start * (1 + INSIDE), state)
        dt = t - start
        stages = stage_coefficients(start * (1 + INSIDE), dt, self._stage_count(dt))
        self.work.stages += len(stages)
        self._result = system.stages(state, self._du_dt, stages)
        self._result_du_dt = system.du_dt(t * (1 - INSIDE), self._result)
        defect = self._du_dt + self._result_du_dt
        defect *= dt / 2
        defect += state
        defect -= self._result
        self._error = ERROR_CONSTANT * self.tolerance.norm(defect)
        # The method damps oscillations so weakly that they would linger at the tolerance. Aiming
        # at an error that is also small beside the step's change lets a run come to rest.
        target = ERROR_PER_CHANGE * self.tolerance.norm(self._result - state)
        if target < 1:
            # No step is short enough to err by less than its rounding.
            size = self.tolerance.norm(state, whole=True)
            target += max(ROUNDING * len(stages) ** 2 * size, LEAST_ERROR)
        self._target_error = min(1, target)
        system.cost += OVERHEAD
        if not math.isfinite(self._error):
            raise StepFailed("the equations gave a value that is not finite")
        return self._result.copy()

    def rejection_factor(self) -> float | None:
        if self._error <= 1:
            return None
        self.on_reject()
        return max(MIN_RETRY_FACTOR, SAFETY / self._error ** (1 / 3))

    def accept(self, t: float, state: State) -> float:
        dt, error = t - self.history.times[0], max(self._error / self._target_error, LEAST_ERROR)
        projected = self.system.reduce(np.array([not np.array_equal(state, self._result)]))[0]
        self._former_du_dt, self._du_dt_time = self._du_dt, t
        self._du_dt = (
            self.system.du_dt(t * (1 - INSIDE), state) if projected else self._result_du_dt
        )
        self.history.add(t, state)
        self._radius.age += 1
        factor = SAFETY / error ** (1 / 3)
        if self._last is not None:
            # Follow a rising error before it causes a rejection.
            factor *= min(1, dt / self._last[1] * (self._last[0] / error) ** (1 / 3))
        self._last = error, dt
        return min(max(factor, MIN_FACTOR), MAX_FACTOR)

    def on_reject(self) -> None:
        self._radius.expire()

    def restart(self) -> None:
        self._radius.expire()

    def interpolate(self, t: float) -> State:
        """Cubic Hermite."""
        (end, start), new, old = self.history.times[:2], *map(self.history.state, (0, 1))
        dt, s = end - start, (t - start) / (end - start)
        bend = dt * ((1 - s) * self._former_du_dt - s * self._du_dt)
        return old + s * s * (3 - 2 * s) * (new - old) + s * (1 - s) * bend

    def _stage_count(self, dt: float) -> int:
        return 1 + int(
            min(math.sqrt(1 + STAGES_SQUARED * dt * self._radius.estimate()), MAX_STAGES)
        )


SCHEME = Rkc


def stage_coefficients(start: float, dt: float, count: int) -> Floats:
    """In the paper's notation, with its damping of 2/13."""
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
    return np.array(stages)
