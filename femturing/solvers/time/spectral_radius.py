"""The stiffness that an explicit step must be stable for."""

import math
from functools import cached_property

from femturing.fem.start import uniform_noise
from femturing.fem.system import State, System
from femturing.solvers.time.tolerance import Tolerance

SHORTEST_LIFE, LONGEST_LIFE = 20, 160  # steps
STEADY = 0.04  # relative: an estimate that moved by less lives twice as long as the last
MARGIN = 1.15
MIN_ITERATIONS, MAX_ITERATIONS = 4, 50
CONVERGED = 0.005  # relative change of the estimate
FRESH_NOISE = 0.1  # beside the last eigenvector


class SpectralRadius:
    """Of M⁻¹ dF/du by power iteration."""

    def __init__(self, system: System, tolerance: Tolerance) -> None:
        self._system, self._tolerance = system, tolerance
        self._vector: State | None = None
        self._value, self._life, self._made = 0.0, SHORTEST_LIFE, -math.inf

    def expire(self) -> None:
        self._made, self._life = -math.inf, SHORTEST_LIFE // 2

    def estimate(self, t: float, state: State, steps: int) -> float:
        """An upper estimate, renewed if it is too many `steps` old. Collective."""
        if steps >= self._made + self._life:
            former, self._value, self._made = self._value, MARGIN * self._iterate(t, state), steps
            is_steady = abs(self._value - former) <= STEADY * former
            self._life = min(2 * self._life, LONGEST_LIFE) if is_steady else SHORTEST_LIFE
        return self._value

    @cached_property
    def _noise(self) -> State:
        system = self._system
        return FRESH_NOISE * uniform_noise(1, system.space.ids, system.shape[1])

    def _iterate(self, t: float, state: State) -> float:
        system, tolerance = self._system, self._tolerance
        system.linearise(t, state, 0.0)
        # Fresh noise lets in a mode that has become the stiffest elsewhere on the mesh.
        vector = self._noise * tolerance.scale
        if self._vector is not None:
            vector += self._vector / (tolerance.norm(self._vector, whole=True) or math.inf)
        size, estimate, image = tolerance.norm(vector, whole=True), 0.0, vector.copy()
        for count in range(1, MAX_ITERATIONS + 1):
            vector /= size
            system.apply(vector, image)
            vector = system.divide_by_mass(image)
            previous, estimate = estimate, tolerance.norm(vector, whole=True)
            if not 0 < estimate < math.inf:
                return 0.0
            size = estimate
            if count >= MIN_ITERATIONS and abs(estimate - previous) <= CONVERGED * estimate:
                break
        self._vector = vector
        return max(estimate, previous)
