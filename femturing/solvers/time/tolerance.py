"""How much error each nodal value may take in one step."""

import math

import numpy as np
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.fem.system import State, Summary, System
from femturing.solvers.time.checkpoint import Checkpoint, Stateful

LOW_DENSITY = 0.01  # of a species' largest value; below it the tolerance is absolute
EXTINCT = 1e-9  # of a species' largest value ever; below it nothing more is resolved
PERTURBATION = 30.0  # tolerances: the error allowed relative to a growing perturbation
ABSENT = 1e-3  # of the largest species: the size given to one that has never been present
SMALLEST = 1e-100  # the size of a species; squares of much smaller ones underflow
FINEST = 1e-12  # relative; rounding lies not far below


class Tolerance(Stateful):
    """Relative to each species' own size, so that units do not matter."""

    def __init__(self, system: System, relative: float, *, controls_steps: bool) -> None:
        self._system = system
        self.relative = relative
        self.controls_steps = controls_steps
        self.scale = np.ones(system.shape)
        self.peaks = np.zeros(system.shape[1])
        self.reference_scale = np.zeros(system.shape[1])
        """The size of a species that started at zero, until it has grown to that."""
        self.absolute = np.ones(system.shape[1])
        self.exempt: NDArray[np.bool_] | None = None
        """Values that the mesh drains below zero. Clipping them is no error of the step."""

    @property
    def absent(self) -> NDArray[np.bool_]:
        """The species that have never been present, and are not about to arrive."""
        return np.asarray((self.peaks == 0) & (self.reference_scale == 0))

    def update(self, state: State, summary: Summary, perturbation: Floats | None) -> None:
        """Fit the scale to this state, and to the size of a perturbation that may grow."""
        self.peaks = np.maximum(self.peaks, summary.size)
        absent = ABSENT * (self.peaks.max() or 1.0)
        sizes = np.where(self.peaks > 0, np.maximum(summary.size, EXTINCT * self.peaks), absent)
        arriving = self.peaks < self.reference_scale
        sizes = np.maximum(np.where(arriving, self.reference_scale, sizes), SMALLEST)
        self.absolute = self.relative * LOW_DENSITY * sizes
        np.abs(state, out=self.scale)
        self.scale *= self.relative
        for column, absolute in zip(self.scale.T, self.absolute, strict=True):
            column += absolute
        if perturbation is not None:
            caps = np.maximum(PERTURBATION * self.relative * perturbation, FINEST * sizes)
            for column, cap in zip(self.scale.T, caps, strict=True):
                np.minimum(column, cap, out=column)

    def norm(self, error: State) -> float:
        """The root mean square of an error, in units of the scale. Collective."""
        scaled = (error / self.scale).ravel()
        if self.exempt is not None:
            scaled[self.exempt.ravel()] = 0
        total = self._system.reduce(np.array([scaled @ scaled]))[0]
        return math.sqrt(total / self._system.size) if math.isfinite(total) else math.inf

    def state_dict(self) -> Checkpoint:
        return Checkpoint({"tolerance": {"peaks": self.peaks, "foreseen": self.reference_scale}})

    def load_state_dict(self, saved: Checkpoint) -> None:
        own = saved.values["tolerance"]
        self.peaks, self.reference_scale = own["peaks"], own["foreseen"]
