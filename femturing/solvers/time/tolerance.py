"""How much error each nodal value may take in one step."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.fem.system import State, Summary, System
from femturing.solvers.time.checkpoint import Checkpoint, Stateful

LOW_DENSITY = 0.01  # of a species' largest value; below it the tolerance is absolute
EXTINCT = 1e-9  # of a species' largest value ever; below it nothing more is resolved
NEARLY_UNIFORM = 0.05  # deviation over size
ABSENT = 1e-3  # of the largest species: the size given to one that has never been present
SMALLEST = 1e-100  # the size of a species; squares of much smaller ones underflow
FINEST = 1e-12  # relative; rounding lies not far below
FAINTEST = 1e-11  # deviation over size: a smaller perturbation cannot be followed


class Perturbation(NamedTuple):
    """For each species, the sizes that errors are relative to where they are below its own."""

    whole: Floats
    uneven: Floats
    """For what is left of an error once its mean is taken out."""


class Tolerance(Stateful):
    """Relative to each species' own size, so that units do not matter.

    A nearly uniform species is a mean plus a small perturbation, which may grow into a pattern and
    take its relative error along. So the two are measured apart, each against its own size.
    """

    def __init__(self, system: System, relative: float, *, controls_steps: bool) -> None:
        self._system = system
        self.relative = relative
        self.controls_steps = controls_steps
        self.scale = np.ones(system.shape)
        self.peaks = np.zeros(system.shape[1])
        self.reference_scale = np.zeros(system.shape[1])
        """The size of a species that started at zero, until it has grown to that."""
        self.absolute = np.ones(system.shape[1])
        self.mean_scale = np.zeros(system.shape[1])
        """The error allowed in the mean of a species whose perturbation is followed, else 0."""
        self.perturbation_lost = False
        """From when it sinks into rounding, until it stands clear of the solvers' errors again."""
        self.exempt: NDArray[np.bool_] | None = None
        """Values that the mesh drains below zero. Clipping them is no error of the step."""

    @property
    def absent(self) -> NDArray[np.bool_]:
        """The species that have never been present, and are not about to arrive."""
        return np.asarray((self.peaks == 0) & (self.reference_scale == 0))

    def update(self, state: State, summary: Summary, perturbation: Perturbation | None) -> None:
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
        if self.controls_steps:
            self._tighten(summary, sizes, perturbation)

    def norm(self, error: State, *, whole: bool = False) -> float:
        """The root mean square of an error, in units of what is allowed. Collective.

        With `whole`, its mean gets no more room than the rest of it.
        """
        scaled = error / self.scale
        if self.mean_scale.any() and not whole:
            means = self._system.totals(error) / self._system.measure
            for i in np.flatnonzero(self.mean_scale):
                scaled[:, i] = (error[:, i] - means[i]) / self.scale[:, i]
                scaled[:, i] += means[i] / self.mean_scale[i]
        scaled = scaled.ravel()
        if self.exempt is not None:
            scaled[self.exempt.ravel()] = 0
        total = self._system.reduce(np.array([scaled @ scaled]))[0]
        return math.sqrt(total / self._system.size) if math.isfinite(total) else math.inf

    def state_dict(self) -> Checkpoint:
        own = {"peaks": self.peaks, "foreseen": self.reference_scale}
        return Checkpoint({"tolerance": own | {"perturbation_lost": self.perturbation_lost}})

    def load_state_dict(self, saved: Checkpoint) -> None:
        own = saved.values["tolerance"]
        self.peaks, self.reference_scale = own["peaks"], own["foreseen"]
        self.perturbation_lost = own.get("perturbation_lost", False)

    def _tighten(self, summary: Summary, sizes: Floats, perturbation: Perturbation | None) -> None:
        contrast = (summary.std / sizes).max()
        clear = max(self.relative, 100 * FAINTEST) if self.perturbation_lost else FAINTEST
        self.perturbation_lost = bool(contrast < clear)
        self.mean_scale = np.zeros_like(sizes)
        if perturbation is None:
            return
        whole, uneven = (np.maximum(self.relative * each, FINEST * sizes) for each in perturbation)
        followed = (summary.std <= NEARLY_UNIFORM * summary.size) & (not self.perturbation_lost)
        self.mean_scale[followed] = np.minimum(whole, self.relative * sizes)[followed]
        for column, cap in zip(self.scale.T, np.where(followed, uneven, whole), strict=True):
            np.minimum(column, cap, out=column)
