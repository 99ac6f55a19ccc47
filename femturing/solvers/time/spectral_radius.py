"""The stiffness of a system, by power iteration."""

import math

from femturing.fem.start import uniform_noise
from femturing.fem.system import State, System
from femturing.solvers.time.tolerance import Tolerance

LIFETIME = 20  # steps
MARGIN = 1.15


class SpectralRadius:
    def __init__(self, system: System) -> None:
        self._system = system
        self._vector = uniform_noise(0, system.space.ids, system.shape[1])
        self._value = 0.0
        self.age = LIFETIME

    def expire(self) -> None:
        self.age = LIFETIME

    def at(self, t: float, state: State, tolerance: Tolerance) -> float:
        """An upper estimate, renewed when it is old. Collective."""
        if self.age >= LIFETIME:
            self._value, self.age = MARGIN * self._iterate(t, state, tolerance), 0
        return self._value

    def _iterate(self, t: float, state: State, tolerance: Tolerance) -> float:
        system = self._system
        system.linearise(t, state, 0.0)
        # Fresh noise lets in a mode that has become the stiffest elsewhere on the mesh.
        noise = uniform_noise(1, system.space.ids, system.shape[1]) * tolerance.scale
        size = tolerance.norm(self._vector) if self._value else math.inf
        vector, image = noise * 0.1 + self._vector / (size or math.inf), self._vector
        size, estimate = tolerance.norm(vector), 0.0
        for iteration in range(50):
            vector /= size
            system.apply(vector, image)
            vector = system.divide_by_mass(image)
            previous, estimate = estimate, tolerance.norm(vector)
            if not 0 < estimate < math.inf:
                return 0.0
            size = estimate
            if iteration >= 3 and abs(estimate - previous) <= 0.005 * estimate:
                break
        self._vector = vector
        return max(estimate, previous)
