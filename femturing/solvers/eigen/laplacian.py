"""Eigenpairs of K x = λ M x, for a symmetric K and a positive definite M, by spectrum slicing.

By Sylvester's law of inertia, the negative pivots of K - s M count the eigenvalues below s. The
spectrum is cut into slices of known content, and each is searched until all of that is found.
"""

from collections.abc import Iterator
from itertools import batched, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from femturing.core.errors import ComputationError
from femturing.core.parallel import collectively
from femturing.solvers.eigen.laplacian_slice import Pairs, all_pairs, pairs_between, use_mumps

# Orthogonalising costs more in a larger slice, and factorising in a smaller one.
SLICE = 40
SLACK = 12
DENSE_SIZE = 200
# Up to this size each rank holds the whole problem and solves slices of its own, without messages.
REPLICATED_SIZE = 100_000
# In units where both matrices have a mean diagonal of one, rounding moves an eigenvalue less.
ZERO = 2e-14
# Eigenvalues this close, relatively, stay in one slice.
CLUSTER = 1e-4


class Eigenpairs(NamedTuple):
    values: NDArray[np.float64]
    """Ascending, with repeats."""
    vectors: NDArray[np.float64]
    """A row for each value, with this rank's entries. They are orthonormal under M."""


class _Slice(NamedTuple):
    low: float
    high: float
    first: int
    size: int


class Pencil:
    """The eigenproblem of two PETSc matrices, which it copies. Every method is collective."""

    def __init__(self, stiffness: PETSc.Mat, mass: PETSc.Mat) -> None:
        self.size: int = mass.getSize()[0]
        self._comm = mass.comm.tompi4py().Dup()  # The caller may destroy its matrices.
        self._ranges = mass.getOwnershipRanges()
        self._replicated = self._comm.size > 1 and self.size <= REPLICATED_SIZE
        self._stiffness, stiffness_unit = _normalised(stiffness, self._replicated)
        self._mass, self._mass_unit = _normalised(mass, self._replicated)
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
        vectors = np.empty((len(values), np.diff(self._ranges)[self._comm.rank]))
        for first, (found, shapes) in self._solve(self._plan(start, stop)):
            begin, end = max(start, first), min(stop, first + len(found))
            values[begin - start : end - start] = found[begin - first : end - first]
            vectors[begin - start : end - start] = shapes[begin - first : end - first]
        values[np.abs(values) < ZERO] = 0
        vectors /= np.sqrt(self._mass_unit)
        return Eigenpairs(values * self._unit, vectors)

    def close(self) -> None:
        for item in (self._factor, self._shifted, self._stiffness, self._mass):
            item.destroy()
        self._comm.Free()

    def _new_factor(self) -> PETSc.PC:
        factor = PETSc.PC().create(self._shifted.comm)
        factor.setOperators(self._shifted)
        use_mumps(factor)
        return factor

    def _plan(self, start: int, stop: int) -> list[_Slice]:
        if start >= stop:
            return []
        if self.size <= DENSE_SIZE:
            return [_Slice(-np.inf, np.inf, 0, self.size)]
        slices, done, low = [], start, self._cut(start - SLACK, start)[0]
        while done < stop:
            goal = stop if stop - done <= SLICE + SLACK else done + SLICE
            high = self._cut(goal, goal + SLACK)[1]
            first, done = self._count(low), self._count(high)
            slices.append(_Slice(low, high, first, done - first))
            low = high
        return slices

    def _solve(self, slices: list[_Slice]) -> Iterator[tuple[int, Pairs]]:
        """The number of each slice's first pair, and its pairs with this rank's entries."""
        comm = self._comm
        if not self._replicated:
            yield from ((each.first, self._pairs(each)) for each in slices)
            return
        for batch in batched(slices, comm.size):
            shares = None
            with collectively(comm):
                if comm.rank < len(batch):
                    values, vectors = self._pairs(batch[comm.rank])
                    shares = [(values, vectors[:, a:b]) for a, b in pairwise(self._ranges)]
            for owner, each in enumerate(batch):
                yield each.first, comm.scatter(shares, root=owner)

    def _pairs(self, part: _Slice) -> Pairs:
        if self.size <= DENSE_SIZE:
            return all_pairs(self._stiffness, self._mass)
        return pairs_between(self._stiffness, self._mass, part.low, part.high, part.size)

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


def _normalised(matrix: PETSc.Mat, replicated: bool) -> tuple[PETSc.Mat, float]:
    """A copy with a mean diagonal of one, so that no tolerance depends on the units."""
    diagonal = matrix.getDiagonal()
    unit = float(diagonal.norm(PETSc.NormType.N1)) / diagonal.getSize()
    diagonal.destroy()
    copy = _on_every_rank(matrix) if replicated else matrix.copy()
    copy.scale(1 / unit)
    copy.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return copy, unit


def _on_every_rank(matrix: PETSc.Mat) -> PETSc.Mat:
    starts, columns, values = matrix.getValuesCSR()
    widths, columns, values = (
        np.concatenate(matrix.comm.tompi4py().allgather(part))
        for part in (np.diff(starts), columns, values)
    )
    rows = np.append(0, np.cumsum(widths)).astype(PETSc.IntType), columns, values
    return PETSc.Mat().createAIJ(matrix.getSize(), csr=rows, comm=PETSc.COMM_SELF)
