"""Keep long implicit steps from damping a perturbation that should grow."""

import math
from functools import cached_property
from itertools import product

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.habitat import mean_model
from femturing.fem.system import Summary, System
from femturing.model import normal_form
from femturing.solvers.time.checkpoint import Checkpoint, Stateful
from femturing.theory.linearisation import Linearisation

STEP_TIMES_GROWTH = 0.5
NEARLY_UNIFORM = 0.05  # deviation over size
SAME_MEAN = 1e-3  # relative: a smaller move needs no new linearisation
ROUNDING = 1e-11  # relative change in a step
NEUTRAL = 1e-7  # of the fastest reaction: a growth rate that counts as none
# A scan costs far less than exact band edges, and a band that it misses grows very slowly.
SCAN = np.geomspace(1e-4, 1e8, 120)  # k², in units of reaction over diffusion


class GrowthRateLimiter(Stateful):
    """Bounds the step by the growth that theory predicts, or that the last steps showed.

    All ranks see the same numbers.
    """

    def __init__(self, system: System) -> None:
        model = mean_model(system.model, system.space)
        self._space = system.space
        self._form, self._parameters = normal_form(model), model.parameters
        self._centre = system.space.domain.bounds.mean(axis=0)
        self._timeless = not self._form.depends_on_time
        self._linearised_at: Floats | None = None
        self._speed = math.inf
        self._dt = 0.0
        self._observed = 0.0
        self.linearisation: Linearisation | None = None
        """About the mean state, at the domain's centre. None if it is not finite."""
        self.predicted = 0.0
        """The fastest growth rate, while the state is nearly uniform."""

    @property
    def max_step(self) -> float:
        predicted = STEP_TIMES_GROWTH / self.predicted if self.predicted > 0 else math.inf
        observed = STEP_TIMES_GROWTH / self._observed if self._observed > 0 else math.inf
        return min(predicted, max(observed, self._dt))

    def update(self, t: float, summary: Summary) -> None:
        uniform = (summary.std <= NEARLY_UNIFORM * summary.size).any() or t == 0
        if not uniform:
            self._linearised_at, self.predicted = None, 0.0
            return
        known = self._linearised_at if self._timeless else None
        if known is not None and (np.abs(summary.mean - known) <= SAME_MEAN * np.abs(known)).all():
            return
        self._linearised_at = summary.mean
        linear = Linearisation(self._form, summary.mean, self._parameters, (*self._centre, t))
        matrices = self._dispersion_matrices(linear)
        if np.isfinite(matrices).all():
            self.linearisation, self.predicted = linear, _fastest_growth(linear, matrices)
        else:
            self.linearisation, self.predicted = None, 0.0

    def observe(self, dt: float, change: float) -> None:
        """Take in a step's relative change. Steady speeding up shows growth about any state."""
        speed = change / dt if change > ROUNDING else math.inf
        faster = math.isfinite(speed) and speed > self._speed
        self._observed = math.log(speed / self._speed) * 2 / (dt + self._dt) if faster else 0.0
        self._speed, self._dt = speed, dt

    def state_dict(self) -> Checkpoint:
        own = {
            "predicted": self.predicted,
            "linearised_at": self._linearised_at,
            "speed": self._speed,
            "dt": self._dt,
            "observed": self._observed,
        }
        return Checkpoint({"growth": own})

    def load_state_dict(self, saved: Checkpoint) -> None:
        own = saved.values["growth"]
        self.predicted, self._linearised_at = own["predicted"], own["linearised_at"]
        self._speed, self._dt, self._observed = own["speed"], own["dt"], own["observed"]

    @np.errstate(all="ignore")
    def _dispersion_matrices(self, linear: Linearisation) -> np.ndarray:
        if self._form.needs:
            return linear.matrix(self._wavevectors)
        # A(k) is J - k² D in every direction, and those two give the range of k².
        reaction, transport = np.abs(linear.jacobian).max(), np.abs(linear.transport).max()
        k2 = np.append(SCAN * reaction / (transport or 1.0), 0.0)
        return linear.jacobian - k2[:, None, None] * linear.transport

    @cached_property
    def _wavevectors(self) -> Floats:
        """From zero to the shortest wave on the mesh, in one of each two opposite directions."""
        domain = self._space.domain
        dim, spacing = domain.mesh.geometry.dim, domain.mesh_size / self._space.element.degree
        lattice = product(range(-2, 3) if dim == 2 else range(-1, 2), repeat=dim)
        rays = [(*p, 0, 0)[:3] for p in lattice if p > (0,) * dim and math.gcd(*p) == 1]
        directions = rays / np.linalg.norm(rays, axis=1, keepdims=True)
        width = np.ptp(domain.bounds, axis=0).max()
        lengths = np.append(np.geomspace(1 / width, math.pi / spacing, len(SCAN)), 0.0)
        return np.multiply.outer(lengths, directions).reshape(-1, 3)


def _fastest_growth(linear: Linearisation, matrices: np.ndarray) -> float:
    eigenvalues = np.linalg.eigvals(matrices)
    growth = float(eigenvalues.real.max())
    # Drift alone gives imaginary eigenvalues, whose real parts are rounding.
    rounding = ROUNDING * np.abs(eigenvalues.imag).max() if linear.form.needs else 0.0
    return growth if growth > max(NEUTRAL * np.abs(linear.jacobian).max(), rounding) else 0.0
