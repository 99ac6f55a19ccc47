"""The errors of a domain's modes, measured on a sample of them."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.problem import Problem
from femturing.solvers.eigen.errors import WaveError, corrected_eigenvalues
from femturing.studies.spectra.separation import Laplacian
from femturing.studies.verification import carried, companion, safety
from femturing.theory import Equilibrium

LOWEST, SPREAD = 8, 6  # modes in the sample: the lowest, and others up to the highest
MOST_VALUES = 2_000_000  # in the companion's cells
ROUNDING = 1e-9  # relative
UNMEASURED = 1e-3  # the least relative error without a companion, which alone sees corners


@dataclass(frozen=True, eq=False)
class ModeErrors:
    """Called with a k², it gives the relative error: a plane wave's, or more if measured so."""

    wave: WaveError
    k2: Floats
    measured: Floats
    """The largest up to each `k2`."""

    def __call__(self, k2: float) -> float:
        place = min(int(np.searchsorted(self.k2, k2 * (1 - ROUNDING))), len(self.k2) - 1)
        return max(self.wave(k2), float(self.measured[place]), ROUNDING)

    def bound(self, k2: float) -> float:
        """On the absolute error."""
        return safety(self.wave.degree) * self(k2) * k2


def mode_errors(
    problem: Problem, equilibrium: Equilibrium, values: Floats, vectors: Floats
) -> ModeErrors:
    """`vectors` has a row for each of the `values`, on all of this rank's nodes. Collective."""
    wave, numbers = WaveError(problem.space), np.flatnonzero(values > 0)
    if not len(numbers) or (other := companion(problem, MOST_VALUES)) is None:
        return ModeErrors(wave, np.zeros(1), np.full(1, UNMEASURED))
    spread = np.linspace(numbers[0], numbers[-1], SPREAD + 1).astype(int)
    sample, laplacian = np.union1d(numbers[:LOWEST], spread), Laplacian(other, equilibrium)
    if not laplacian.size:
        return ModeErrors(wave, np.zeros(1), np.ones(1))
    shapes = carried(problem.space, vectors[sample].T, other.space)[laplacian.free].T
    with ExitStack() as stack:
        better = corrected_eigenvalues(*laplacian.matrices(stack), shapes)
    errors = np.minimum(np.abs(better / values[sample] - 1), 1)
    return ModeErrors(wave, values[sample], np.maximum.accumulate(errors))
