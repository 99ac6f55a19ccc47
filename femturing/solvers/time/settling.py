"""Decide when a run has settled, or that it never will."""

import numpy as np
from numpy.typing import NDArray

from femturing.fem.boundary_values import exchange_rates
from femturing.fem.summary import root_mean_square
from femturing.solvers.time.memory import Memory
from femturing.solvers.time.stepper import Stepper

SETTLED = 0.01  # of the pattern's deviation
UNIFORM = 1e-8  # of a species' peak
JITTER = 1e-9  # likewise: what the finest tolerance can keep up
GROWTH_TIMES = 100  # after so many, what is still within the jitter does not grow
WINDOW = 1000  # steps between looks for an oscillation
PATIENCE = 1e6  # slowest times
LOOKS = 50  # at the equations of later times


class Settling:
    """Settled: at its present speed, the state would move by under 1% of the pattern's amplitude
    in as long again as the run has lasted, or in the problem's slowest time if that is longer.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._slowest = self._slowest_time()
        self._calm_steps = 0
        self._anchor = stepper.state.copy()
        self._path = np.zeros(stepper.system.shape[1])
        self._last_path = np.full_like(self._path, np.inf)
        self._restless_windows = 0

    def settled(self) -> bool:
        """Call after each step."""
        stepper = self._stepper
        growth = stepper.growth.predicted
        horizon = max(stepper.t, self._slowest, 1 / growth if growth else 0.0)
        # An unstable uniform state has settled only if no mode of this domain grows.
        floor = (1e-13 if growth else UNIFORM) * stepper.tolerance.peaks
        allowed = np.maximum(SETTLED * stepper.summary.std, floor)
        rounding = 1e-13 * stepper.tolerance.peaks
        jitter = JITTER * stepper.tolerance.peaks
        if stepper.t * growth > GROWTH_TIMES and (stepper.summary.std <= jitter).all():
            rounding = jitter
        calm = (stepper.change <= np.maximum(allowed * stepper.dt / horizon, rounding)).all()
        self._calm_steps = self._calm_steps + 1 if calm else 0
        if self._calm_steps < 3 or stepper.t * (growth or 1 / self._slowest) < 1:
            return False
        return not self._forced_later(np.maximum(allowed, rounding) / horizon)

    def hopeless(self) -> str | None:
        """Call after each step. Says why the run will not settle. Collective."""
        stepper = self._stepper
        self._path += stepper.change
        if stepper.work.steps % WINDOW == 0:
            moved = root_mean_square(stepper.system, stepper.state - self._anchor)
            circling = (moved < 0.1 * self._path) & (self._path > 0.8 * self._last_path)
            visible = self._path > WINDOW * UNIFORM * stepper.tolerance.peaks
            restless = (circling & visible).any()
            self._restless_windows = self._restless_windows + 1 if restless else 0
            self._anchor = stepper.state.copy()
            self._last_path, self._path = self._path, np.zeros_like(self._path)
            if self._restless_windows >= 3:
                return "it keeps oscillating"
        return "it keeps drifting" if stepper.t > PATIENCE * self._slowest else None

    def persist(self, memory: Memory) -> None:
        if memory.restoring and "settling" not in memory.values:
            return  # The run had an end time so far.
        names = ("_calm_steps", "_path", "_last_path", "_restless_windows")
        memory.attributes("settling", self, *names)
        memory.nodal("settling anchor", self._anchor)

    def _forced_later(self, speeds: NDArray[np.float64]) -> bool:
        """Whether the equations are yet to change, and to move the state faster than this."""
        system, t, state = self._stepper.system, self._stepper.t, self._stepper.state
        if not system.depends_on_time:
            return False
        now = system.du_dt(t, state)
        with np.errstate(all="ignore"):
            return any(
                (root_mean_square(system, system.du_dt(later, state) - now) > speeds).any()
                for later in np.geomspace(max(t, PATIENCE * self._slowest), t, LOOKS)
            )

    def _slowest_time(self) -> float:
        """Of the kinetics, of diffusion across the domain and of exchange through its boundary,
        about the starting mean.
        """
        dispersion = self._stepper.growth.dispersion
        if dispersion is None:
            return 1.0
        system, mean = self._stepper.system, self._stepper.summary.mean
        width = np.ptp(system.space.domain.bounds, axis=0).max()
        times = []
        matrices = [dispersion.jacobian, dispersion.transport * (np.pi / width) ** 2]
        exchange = exchange_rates(system.model, system.boundaries, system.habitat, mean)
        if exchange.any():
            matrices.append(dispersion.jacobian + exchange / system.measure)
        for matrix in matrices:
            rates = np.abs(np.linalg.eigvals(matrix))
            times += list(1 / rates[rates > 1e-9 * rates.max()])
        return float(max(times, default=1.0))
