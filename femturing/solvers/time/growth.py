"""Keep long implicit steps from damping a perturbation that should grow."""

import math

import numpy as np
from numpy.typing import NDArray

from femturing.fem.habitat import mean_model
from femturing.fem.summary import Summary
from femturing.fem.system import System
from femturing.model import COORDINATES, TIME, derivative, evaluator, reduced_equations, symbol
from femturing.solvers.time.memory import Memory
from femturing.theory import Dispersion

STEP_TIMES_GROWTH = 0.5
NEARLY_UNIFORM = 0.05  # deviation over size
_ROUNDING = 1e-11  # relative change in a step


class Growth:
    """Watches a run for small perturbations that grow. All ranks see the same numbers."""

    def __init__(self, system: System) -> None:
        model = mean_model(system.model, system.space)
        equations = reduced_equations(model)
        slopes = [derivative(f, u) for f in equations.reaction for u in equations.species]
        transport = [entry for row in equations.transport for entry in row]
        names = [symbol(name) for name in model.parameters]
        self._matrices = evaluator(
            [*slopes, *transport], [*equations.species, *names, *COORDINATES, TIME]
        )
        centre = system.space.domain.bounds.mean(axis=0)
        self._constants = [*model.parameters.values(), *centre]
        self._timeless = not equations.depends_on_time
        self._linearised_at: NDArray[np.float64] | None = None
        self._speed = math.inf
        self._dt = 0.0
        self._observed = 0.0
        self.dispersion: Dispersion | None = None
        """About the mean state, at the domain's centre."""
        self.predicted = 0.0
        """The fastest growth rate, while the state is nearly uniform."""

    def follow(self, t: float, summary: Summary) -> None:
        uniform = (summary.std <= NEARLY_UNIFORM * summary.size).any() or t == 0
        if not uniform:
            self._linearised_at, self.predicted = None, 0.0
            return
        known = self._linearised_at if self._timeless else None
        if known is not None and (np.abs(summary.mean - known) <= 1e-3 * np.abs(known)).all():
            return
        self._linearised_at = summary.mean
        count = len(summary.mean)
        matrices = self._matrices(*summary.mean, *self._constants, t).reshape(2, count, count)
        self.dispersion = Dispersion(*matrices) if np.isfinite(matrices).all() else None
        self.predicted = _fastest_growth(self.dispersion)

    def observe(self, dt: float, change: float) -> None:
        """Take in a step's relative change. Steady speeding up shows growth about any state."""
        speed = change / dt if change > _ROUNDING else math.inf
        faster = math.isfinite(speed) and speed > self._speed
        self._observed = math.log(speed / self._speed) * 2 / (dt + self._dt) if faster else 0.0
        self._speed, self._dt = speed, dt

    def persist(self, memory: Memory) -> None:
        names = ("predicted", "_linearised_at", "_speed", "_dt", "_observed")
        memory.attributes("growth", self, *names)

    @property
    def longest_step(self) -> float:
        predicted = STEP_TIMES_GROWTH / self.predicted if self.predicted > 0 else math.inf
        observed = STEP_TIMES_GROWTH / self._observed if self._observed > 0 else math.inf
        return min(predicted, max(observed, self._dt))


def _fastest_growth(dispersion: Dispersion | None) -> float:
    if dispersion is None:
        return 0.0
    reaction, transport = np.abs(dispersion.jacobian).max(), np.abs(dispersion.transport).max()
    # A scan costs far less than exact band edges, and a band that it misses grows very slowly.
    k2 = np.geomspace(1e-4, 1e8, 120) * reaction / (transport or 1.0)
    growth = float(dispersion.growth(np.append(k2, 0.0)).max())
    return growth if growth > 1e-7 * reaction else 0.0
