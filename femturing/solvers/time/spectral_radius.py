"""The stiffness of a system, which bounds the steps of an explicit scheme."""

import math

from femturing.fem.start import uniform_noise
from femturing.solvers.time.scheme import StepContext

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
