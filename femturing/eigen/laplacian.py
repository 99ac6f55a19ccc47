"""Eigenpairs of K x = λ M x, for a symmetric K and a positive definite M, by spectrum slicing.

By Sylvester's law of inertia, the negative pivots of K - s M count the eigenvalues below s. The
spectrum is cut into slices of known content, and each is searched until all of that is found.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from femturing.eigen.laplacian_slice import Pairs, all_pairs, pairs_between, use_mumps
from femturing.errors import ComputationError

# Orthogonalising costs more in a larger slice, and factorising in a smaller one.
SLICE = 40
SLACK = 12
DENSE_SIZE = 200
# In units where both matrices have a mean diagonal of one, rounding moves an eigenvalue less.
ZERO = 2e-14
# Eigenvalues this close, relatively, stay in one slice.
CLUSTER = 1e-4


class Eigenpairs(NamedTuple):
    values: NDArray[np.float64]
    """Ascending, with repeats."""
    vectors: NDArray[np.float64]
    """A row for each value, with this rank's entries. They are orthonormal under M."""


class Pencil:
    """The eigenproblem of two PETSc matrices, which it copies. Every method is collective."""

    def __init__(self, stiffness: PETSc.Mat, mass: PETSc.Mat) -> None:
        self.size: int = mass.getSize()[0]
        self._stiffness, stiffness_unit = _normalised(stiffness)
        self._mass, self._mass_unit = _normalised(mass)
        self._unit = stiffness_unit / self._mass_unit
        self._shifted = self._stiffness.copy()
        self._shifted.axpy(1.0, self._mass)
        self._shifted.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._shifted.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._factor = self._new_factor()
        self._counts: dict[float, int] = {}

    def count_below(self, value: float) -> int:
        """How many eigenvalues lie below `value`, repeats included."""
        # Not kept as the edge of a slice: at a threshold it lies on an eigenvalue.
        return self.size if value == np.inf else self._negative_pivots(value / self._unit)

    def count_zeros(self) -> int:
        """How many eigenvalues are zero but for rounding."""
        return self._negative_pivots(ZERO) - self._negative_pivots(-ZERO)

    def eigenpairs(self, start: int, stop: int) -> Eigenpairs:
        """Those numbered from `start` up to `stop`, where the lowest is number 0."""
        stop = min(stop, self.size)
        values = np.empty(max(stop - start, 0))
        vectors = np.empty((len(values), self._mass.getLocalSize()[0]))
        done, low = start, None
        while done < stop:
            if self.size <= DENSE_SIZE:
                first, (found, shapes) = 0, all_pairs(self._stiffness, self._mass)
            else:
                low = self._cut(start - SLACK, start)[0] if low is None else low
                goal = stop if stop - done <= SLICE + SLACK else done + SLICE
                high = self._cut(goal, goal + SLACK)[1]
                first, (found, shapes), low = self._count(low), self._slice(low, high), high
            end = min(stop, first + len(found))
            values[done - start : end - start] = found[done - first : end - first]
            vectors[done - start : end - start] = shapes[done - first : end - first]
            done = end
        values[np.abs(values) < ZERO] = 0
        vectors /= np.sqrt(self._mass_unit)
        return Eigenpairs(values * self._unit, vectors)

    def close(self) -> None:
        for item in (self._factor, self._shifted, self._stiffness, self._mass):
            item.destroy()

    def _new_factor(self) -> PETSc.PC:
        factor = PETSc.PC().create(self._shifted.comm)
        factor.setOperators(self._shifted)
        use_mumps(factor)
        return factor

    def _slice(self, low: float, high: float) -> Pairs:
        count = self._count(high) - self._count(low)
        return pairs_between(self._stiffness, self._mass, low, high, count)

    def _count(self, shift: float) -> int:
        if shift not in self._counts:
            self._counts[shift] = self._negative_pivots(shift)
        return self._counts[shift]

    def _negative_pivots(self, shift: float) -> int:
        # A shift that is exactly an eigenvalue gives a zero pivot.
        for nudge in (0, ZERO / 4 + 1e-12 * abs(shift)):
            self._shifted.zeroEntries()
            self._shifted.axpy(1.0, self._stiffness, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            self._shifted.axpy(
                nudge - shift, self._mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
            )
            self._factor.setUp()
            factor = self._factor.getFactorMatrix()
            if (status := factor.getMumpsInfog(1)) >= 0:
                return int(factor.getMumpsInfog(12))
            self._factor.destroy()  # Once failed, it would refuse every later matrix.
            self._factor = self._new_factor()
        raise ComputationError(
            f"Cannot count the modes below k² = {shift * self._unit:.6g}: the factorisation "
            f"failed with MUMPS error {status}. If memory is short, use a coarser mesh."
        )

    def _cut(self, fewest: int, most: int) -> tuple[float, float]:
        """Twice a shift with `fewest` to `most` eigenvalues below it.

        Where a cluster leaves no room for one, the shifts on either side of that cluster.
        """
        fewest, most = max(fewest, 0), min(most, self.size)
        # Odd numbers keep the shifts off the round eigenvalues of uniform meshes.
        bottom, top = -1.37e-10, 2.37
        while self._count(bottom) > 0:
            bottom *= 30
        while max(self._counts.values()) < fewest:
            self._count(top)
            top *= 3.1
        while True:
            known = self._counts.items()
            if fits := [shift for shift, count in known if fewest <= count <= most]:
                best = min(fits) if fewest else max(fits)
                return best, best
            low = max(shift for shift, count in known if count < fewest)
            high = min(shift for shift, count in known if count > most)
            if high - low <= CLUSTER * max(abs(low), abs(high)) + 100 * ZERO:
                return low, high
            share = ((fewest + most) / 2 - self._count(low)) / (
                self._count(high) - self._count(low)
            )
            self._count(low + (high - low) * min(max(share, 0.0971), 0.8713))


def _normalised(matrix: PETSc.Mat) -> tuple[PETSc.Mat, float]:
    """A copy with a mean diagonal of one, so that no tolerance depends on the units."""
    diagonal = matrix.getDiagonal()
    unit = float(diagonal.norm(PETSc.NormType.N1)) / diagonal.getSize()
    diagonal.destroy()
    copy = matrix.copy()
    copy.scale(1 / unit)
    copy.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return copy, unit
