"""Eigenpairs of K x = λ M x, for a symmetric K and a positive definite M, by spectrum slicing.

By Sylvester's law of inertia, the negative pivots of K - s M count the eigenvalues below s. The
spectrum is cut into slices of known content, and shift-and-invert Lanczos searches each until all
of that is found (Ericsson and Ruhe 1980; Grimes, Lewis and Simon 1994).
"""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import batched, pairwise
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from femturing.core.arrays import Floats
from femturing.core.errors import ComputationError
from femturing.core.parallel import collectively
from femturing.solvers.eigen.pencil import owned

# Eigenvalues in a slice. Orthogonalising costs more in a larger one, and factorising in a smaller.
SLICE, SLICE_SLACK = 40, 12
DENSE_SIZE = 200  # unknowns: too few for a Krylov space
# Up to this size each rank holds the whole problem and solves slices of its own, without messages.
REPLICATED_SIZE = 100_000

# Shifts are in units where both matrices have a mean diagonal of one.
ZERO = 2e-14  # Rounding moves an eigenvalue by less.
NUDGE = 1e-12  # relative: takes a shift off an eigenvalue
CLUSTER = 1e-4  # relative: eigenvalues this close stay in one slice
# The first bracket of the spectrum, the factors that widen it, and the shares of a bracket between
# which it is split. Odd numbers keep the shifts off the round eigenvalues of uniform meshes.
BOTTOM, TOP = -1.37e-10, 2.37
BOTTOM_FACTOR, TOP_FACTOR = 30, 3.1
LOWEST_SPLIT, HIGHEST_SPLIT = 0.0971, 0.8713

TOLERANCE = 1e-10  # of a Ritz pair's relative residual
MOST_AT_ONCE = 64  # eigenpairs in one Lanczos search
SPARE_VECTORS = 24  # in the Krylov space, beyond two for each eigenpair
RESTARTS, RESTARTS_FACTOR = 12, 4  # The factor applies after each search that finds nothing.
FRUITLESS_SEARCHES = 4

# MUMPS's ICNTL and INFOG entries, and its number for the approximate minimum fill ordering.
_ORDERING, _SEQUENTIAL_ROOT, _EXTRA_SPACE = 7, 13, 14
_STATUS, _NEGATIVE_PIVOTS = 1, 12
_AMF = 2


class Eigenpairs(NamedTuple):
    values: Floats
    """Ascending, with repeats."""
    vectors: Floats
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
        _use_mumps(factor)
        return factor

    def _plan(self, start: int, stop: int) -> list[_Slice]:
        if start >= stop:
            return []
        if self.size <= DENSE_SIZE:
            return [_Slice(-np.inf, np.inf, 0, self.size)]
        slices, done, low = [], start, self._cut(start - SLICE_SLACK, start)[0]
        while done < stop:
            goal = stop if stop - done <= SLICE + SLICE_SLACK else done + SLICE
            high = self._cut(goal, goal + SLICE_SLACK)[1]
            first, done = self._count(low), self._count(high)
            slices.append(_Slice(low, high, first, done - first))
            low = high
        return slices

    def _solve(self, slices: list[_Slice]) -> Iterator[tuple[int, Eigenpairs]]:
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
                    shares = [
                        Eigenpairs(values, vectors[:, a:b]) for a, b in pairwise(self._ranges)
                    ]
            for owner, each in enumerate(batch):
                yield each.first, comm.scatter(shares, root=owner)

    def _pairs(self, part: _Slice) -> Eigenpairs:
        if self.size <= DENSE_SIZE:
            return _all_pairs(self._stiffness, self._mass)
        return _pairs_between(self._stiffness, self._mass, part.low, part.high, part.size)

    def _count(self, shift: float) -> int:
        if shift not in self._counts:
            self._counts[shift] = self._negative_pivots(shift)
        return self._counts[shift]

    def _negative_pivots(self, shift: float) -> int:
        pattern = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        # A shift that is exactly an eigenvalue gives a zero pivot.
        for nudge in (0, ZERO / 4 + NUDGE * abs(shift)):
            self._shifted.zeroEntries()
            self._shifted.axpy(1.0, self._stiffness, pattern)
            self._shifted.axpy(nudge - shift, self._mass, pattern)
            self._factor.setUp()
            factor = self._factor.getFactorMatrix()
            if (status := factor.getMumpsInfog(_STATUS)) >= 0:
                return int(factor.getMumpsInfog(_NEGATIVE_PIVOTS))
            self._factor.destroy()  # Once failed, it would refuse every later matrix.
            self._factor = self._new_factor()
        raise ComputationError(
            f"Cannot count the modes below k² = {shift * self._unit:.6g}: the factorisation "
            f"failed with MUMPS error {status}. If memory is short, use a coarser mesh."
        )

    def _cut(self, fewest: int, most: int) -> tuple[float, float]:
        """Twice a shift with `fewest` to `most` eigenvalues below it, by regula falsi.

        Where a cluster leaves no room for one, the shifts on either side of that cluster.
        """
        fewest, most = max(fewest, 0), min(most, self.size)
        bottom, top = BOTTOM, TOP
        while self._count(bottom) > 0:
            bottom *= BOTTOM_FACTOR
        while max(self._counts.values()) < fewest:
            self._count(top)
            top *= TOP_FACTOR
        while True:
            known = self._counts.items()
            if fits := [shift for shift, count in known if fewest <= count <= most]:
                best = min(fits) if fewest else max(fits)
                return best, best
            low = max(shift for shift, count in known if count < fewest)
            high = min(shift for shift, count in known if count > most)
            if high - low <= CLUSTER * max(abs(low), abs(high)) + 100 * ZERO:
                return low, high
            below, above = self._count(low), self._count(high)
            share = ((fewest + most) / 2 - below) / (above - below)
            self._count(low + (high - low) * min(max(share, LOWEST_SPLIT), HIGHEST_SPLIT))


def _normalised(matrix: PETSc.Mat, replicated: bool) -> tuple[PETSc.Mat, float]:
    """A copy with a mean diagonal of one, so that no tolerance depends on the units."""
    diagonal = matrix.getDiagonal()
    unit = float(diagonal.norm(PETSc.NormType.N1)) / diagonal.getSize()
    diagonal.destroy()
    ranks = matrix.comm.size
    copy = matrix.getRedundantMatrix(ranks, PETSc.COMM_SELF) if replicated else matrix.copy()
    copy.scale(1 / unit)
    copy.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return copy, unit


def _all_pairs(stiffness: PETSc.Mat, mass: PETSc.Mat) -> Eigenpairs:
    with ExitStack() as stack:
        solver = _solver(stiffness, mass, stack)
        solver.setType(SLEPc.EPS.Type.LAPACK)
        solver.setDimensions(mass.getSize()[0])
        solver.solve()
        return _sorted(_converged(solver, mass, -np.inf, np.inf, stack))


def _pairs_between(
    stiffness: PETSc.Mat, mass: PETSc.Mat, low: float, high: float, count: int
) -> Eigenpairs:
    """The `count` pairs in the interval: they are the ones nearest to its middle.

    A Krylov space can miss copies of a repeated eigenvalue, so the search starts again, at right
    angles to all that it has found, until none is missing.
    """
    found: list[tuple[float, PETSc.Vec]] = []
    with ExitStack() as stack:
        solver = _solver(stiffness, mass, stack)
        _shift_and_invert(solver, (low + high) / 2)
        start = owned(stack, mass.createVecRight())
        random = owned(stack, PETSc.Random().create(mass.comm))
        random.setFromOptions()
        random.setInterval((-1, 1))
        fruitless = 0
        while len(found) < count and fruitless < FRUITLESS_SEARCHES:
            wanted = min(count - len(found), MOST_AT_ONCE)
            room = min(2 * wanted + SPARE_VECTORS, mass.getSize()[0] - len(found))
            solver.setDimensions(wanted, room, room)
            solver.setTolerances(TOLERANCE, RESTARTS * RESTARTS_FACTOR**fruitless)
            start.setRandom(random)
            solver.setInitialSpace(start)
            if found:
                solver.setDeflationSpace([vector for _, vector in found])
            solver.solve()
            new = _converged(solver, mass, low, high, stack)
            found += new
            fruitless = 0 if new else fruitless + 1
            if len(found) < count:
                solver.getBV().setNumConstraints(0)
        if len(found) != count:
            raise ComputationError(
                f"The eigensolver found {len(found)} modes in a part of the spectrum that holds "
                f"{count}. The mesh may have degenerate cells."
            )
        return _sorted(found)


def _solver(stiffness: PETSc.Mat, mass: PETSc.Mat, stack: ExitStack) -> SLEPc.EPS:
    solver = owned(stack, SLEPc.EPS().create(mass.comm))
    solver.setOperators(stiffness, mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    return solver


def _shift_and_invert(solver: SLEPc.EPS, shift: float) -> None:
    solver.setTarget(shift)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setPurify(False)  # It costs a solve for each vector, and only a singular mass needs it.
    transform = solver.getST()
    transform.setType(SLEPc.ST.Type.SINVERT)
    transform.setShift(shift)
    transform.setMatrices(solver.getOperators())
    linear = transform.getKSP()
    linear.setType("preonly")
    linear.getPC().setType("cholesky")
    linear.getPC().setFactorSolverType("mumps")
    transform.restoreOperator(transform.getOperator())  # Forms K - s M, without factorising it.
    _use_mumps(linear.getPC())


def _converged(
    solver: SLEPc.EPS, mass: PETSc.Mat, low: float, high: float, stack: ExitStack
) -> list[tuple[float, PETSc.Vec]]:
    pairs = []
    for index in range(solver.getConverged()):
        value = float(np.real(solver.getEigenvalue(index)))
        if low <= value < high:
            vector = owned(stack, mass.createVecRight())
            solver.getEigenvector(index, vector)
            pairs.append((value, vector))
    return pairs


def _sorted(pairs: list[tuple[float, PETSc.Vec]]) -> Eigenpairs:
    pairs = sorted(pairs, key=lambda pair: pair[0])
    return Eigenpairs(np.array([k2 for k2, _ in pairs]), np.array([v.array_r for _, v in pairs]))


def _use_mumps(factor: PETSc.PC) -> None:
    """An LDLᵀ factorisation with pivoting, which can tell its inertia."""
    factor.setType("cholesky")
    factor.setFactorSolverType("mumps")
    factor.setFactorSetUpSolverType()
    matrix = factor.getFactorMatrix()
    matrix.setMumpsIcntl(_ORDERING, _AMF)
    matrix.setMumpsIcntl(_SEQUENTIAL_ROOT, 1)  # ScaLAPACK would leave its pivots uncounted.
    matrix.setMumpsIcntl(_EXTRA_SPACE, 200)  # per cent, for delayed pivots
