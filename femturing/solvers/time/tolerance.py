"""How much error each nodal value may take in one step."""

import math

import numpy as np
from numpy.typing import NDArray

from femturing.fem.summary import Summary
from femturing.fem.system import State, System

LOW_DENSITY = 0.01  # of a species' largest value; below it the tolerance is absolute
EXTINCT = 1e-9  # of a species' largest value ever; below it nothing more is resolved
PERTURBATION = 30.0  # tolerances: the error allowed relative to a growing perturbation
SMALLEST = 1e-100  # the size of a species; squares of much smaller ones underflow
FINEST = 1e-12  # relative; rounding lies not far below


class Tolerance:
    """Relative to each species' own size, so that units do not matter."""

    def __init__(self, system: System, relative: float, *, controls_steps: bool) -> None:
        self._system = system
        self.relative = relative
        self.controls_steps = controls_steps
        self.scale = np.ones(system.shape)
        self.peaks = np.zeros(system.shape[1])
        self.foreseen = np.zeros(system.shape[1])
        """The size of a species that started at zero, until it has grown to that."""
        self.absolute = np.ones(system.shape[1])
        self.exempt: NDArray[np.bool_] | None = None
        """Values that the mesh drains below zero. Their lifting is no error of the step."""

    @property
    def absent(self) -> NDArray[np.bool_]:
        """The species that have never been present, and are not foreseen."""
        return np.asarray((self.peaks == 0) & (self.foreseen == 0))

    def follow(
        self, state: State, summary: Summary, perturbation: NDArray[np.float64] | None
    ) -> None:
        """Fit the scale to this state, and to the size of a perturbation that may grow."""
        self.peaks = np.maximum(self.peaks, summary.size)
        # A species that has never been present has no size of its own.
        absent = 1e-3 * (self.peaks.max() or 1.0)
        sizes = np.where(self.peaks > 0, np.maximum(summary.size, EXTINCT * self.peaks), absent)
        sizes = np.maximum(np.where(self.peaks < self.foreseen, self.foreseen, sizes), SMALLEST)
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
