"""LU factors of one sparse matrix after another, all with the same pattern."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from femturing.core.arrays import Floats
from femturing.solvers.linear.multifrontal import Indices, Multifrontal
from femturing.solvers.linear.preconditioners import use_lu

# Up to so many unknowns, on one rank and on several, each rank factors the whole matrix.
MOST_ALONE, MOST_REPLICATED = 400_000, 60_000
WIDEST_FRONT = 1600  # Beyond it, as in large solids, MUMPS gains more from BLAS than it loses.
BACKWARD_ERROR = 1e-12  # normwise: the most that a factorisation may have


class Factors:
    """Each rank gives the entries of its `owned` rows, in global numbers. Collective.

    The multifrontal method is tried first. It hardly pivots, so MUMPS steps in where it fails.
    """

    def __init__(self, rows: Indices, columns: Indices, owned: int, comm: MPI.Comm) -> None:
        self._comm, self._pattern = comm, (rows, columns)
        self._owned, self._entries = comm.allgather(owned), comm.allgather(len(rows))
        first, self._size = sum(self._owned[: comm.rank]), sum(self._owned)
        self._own = slice(first, first + owned)
        self._probe = np.cos(np.arange(self._size) ** 2.0)
        self._fronts: Multifrontal | None = None
        self._pivoted: _Pivoted | None = None
        self._needs_pivots = True
        if self._size <= (MOST_ALONE if comm.size == 1 else MOST_REPLICATED):
            rows, columns = (np.concatenate(comm.allgather(each)) for each in self._pattern)
            self._whole = sparse.coo_array((np.zeros(len(rows)), (rows, columns)))
            fronts = Multifrontal(rows, columns, self._size, comm)
            self._fronts = fronts if fronts.widest <= WIDEST_FRONT else None

    def factor(self, values: Floats) -> bool:
        """Whether the factors are accurate. Repeated entries add up."""
        if self._fronts is not None:
            self._whole.data = whole = self._gathered(values, self._entries)
            self._fronts.factor(whole)
            x = self._fronts.solve(self._probe)
            with np.errstate(all="ignore"):
                largest = max(whole.max(), -whole.min())
                error = np.linalg.norm(self._whole @ x - self._probe)
                accurate = bool(error <= BACKWARD_ERROR * largest * np.linalg.norm(x) < np.inf)
            self._needs_pivots = self._comm.allreduce(not accurate and largest < np.inf, MPI.LOR)
            if not self._needs_pivots:
                return accurate
        if self._pivoted is None:
            self._pivoted = _Pivoted(*self._pattern, self._owned[self._comm.rank], self._comm)
        return self._pivoted.factor(values, self._probe[self._own])

    def solve(self, b: Floats) -> Floats:
        """As a new array, which is not finite if the factorisation broke down."""
        if self._fronts is not None and not self._needs_pivots:
            return self._fronts.solve(self._gathered(b, self._owned))[self._own]
        assert self._pivoted is not None
        return self._pivoted.solve(b)

    def close(self) -> None:
        if self._pivoted is not None:
            self._pivoted.close()

    def _gathered(self, part: Floats, counts: list[int]) -> Floats:
        if len(counts) == 1:
            return part
        whole = np.empty(sum(counts))
        self._comm.Allgatherv(np.ascontiguousarray(part), (whole, counts))
        return whole


class _Pivoted:
    """MUMPS, or PETSc's own LU if it was built without that."""

    def __init__(self, rows: Indices, columns: Indices, owned: int, comm: MPI.Comm) -> None:
        self._comm, self._failed = comm, False
        self._matrix = PETSc.Mat().create(comm)
        self._matrix.setSizes(((owned, None), (owned, None)))
        self._matrix.setType(PETSc.Mat.Type.AIJ)
        self._matrix.setPreallocationCOO(*(each.astype(PETSc.IntType) for each in (rows, columns)))
        self._x, self._b = self._matrix.createVecs()
        self._pc = PETSc.PC()

    def factor(self, values: Floats, probe: Floats) -> bool:
        self._matrix.setValuesCOO(values)
        if self._failed or not self._pc:  # Once failed, it would refuse every later matrix.
            self._pc.destroy().create(self._comm)
            self._pc.setOptionsPrefix("femturing_factors_")
            self._pc.setOperators(self._matrix)
            use_lu(self._pc)
            if PETSc.Sys.hasExternalPackage("mumps"):
                self._pc.setFactorSolverType("mumps")
        self._pc.setUp()
        self._failed = self._comm.allreduce(bool(self._pc.getFailedReason()), MPI.LOR)
        if self._failed:
            return False
        self.solve(probe)
        self._b.scale(-1)
        self._matrix.multAdd(self._x, self._b, self._b)
        size = self._matrix.norm(PETSc.NormType.INFINITY) * self._x.norm()
        return bool(self._b.norm() <= BACKWARD_ERROR * size < np.inf)

    def solve(self, b: Floats) -> Floats:
        if self._failed:
            return np.full(len(b), np.nan)
        self._b.array[:] = b
        self._pc.apply(self._b, self._x)
        return np.array(self._x.array_r)

    def close(self) -> None:
        for item in (self._pc, self._matrix, self._x, self._b):
            item.destroy()


def entries_of(matrix: PETSc.Mat) -> tuple[Indices, Indices]:
    """The global rows and columns of this rank's entries, in the order of `getValuesCSR`."""
    starts, columns, _ = matrix.getValuesCSR()
    rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
    return rows, columns.astype(np.int64)
