"""Solve with shift M - J, for real and complex shifts, in real arithmetic."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from femturing.core.errors import ComputationError
from femturing.solvers.eigen.pencil import CoupledPencil
from femturing.solvers.linear.preconditioners import use_lu

# Up to here PETSc's own LU wins on one rank: it factors more slowly than MUMPS, but solves faster.
OWN_LU_UNKNOWNS = 25_000


class Resolvent:
    """A factorisation whose symbolic part serves every shift and state of a system. Collective.

    With `paired`, each unknown has a real and an imaginary part, and the shift may be complex.
    """

    def __init__(self, pencil: CoupledPencil, *, paired: bool) -> None:
        self._parts = parts = 2 if paired else 1
        first, last = pencil.jacobian.getOwnershipRange()
        rows, columns = [], []
        for matrix, blocks in zip((pencil.jacobian, pencil.mass), self._blocks(1j), strict=True):
            starts, indices, _ = matrix.getValuesCSR()
            own = np.repeat(np.arange(first, last, dtype=PETSc.IntType), np.diff(starts))
            rows += [parts * own + row for row, _ in blocks]
            columns += [parts * indices + column for _, column in blocks]
        sizes = (parts * (last - first), parts * pencil.size)
        self._matrix = PETSc.Mat().create(pencil.comm)
        self._matrix.setSizes((sizes, sizes))
        self._matrix.setType(PETSc.Mat.Type.AIJ)
        self._matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))
        self._x, self._b = self._matrix.createVecs()
        self._pc = self._new_pc(pivoting=pencil.comm.size > 1 or sizes[1] > OWN_LU_UNKNOWNS)

    def factor(self, pencil: CoupledPencil, shift: complex) -> None:
        values = []
        for matrix, blocks in zip((pencil.jacobian, pencil.mass), self._blocks(shift), strict=True):
            entries = matrix.getValuesCSR()[2]
            values += [factor * entries for factor in blocks.values()]
        self._matrix.setValuesCOO(np.concatenate(values))
        if self._is_accurate():
            return
        self._pc.destroy()
        self._pc = self._new_pc(pivoting=True)
        if not self._is_accurate():
            raise ComputationError(f"The linearisation cannot be factored at the shift {shift:g}.")

    def solve(self, b: NDArray[np.float64]) -> NDArray[np.float64]:
        """The solution for a real b, or its imaginary part if the unknowns are paired."""
        self._b.zeroEntries()
        self._b.array[:: self._parts] = b
        self._pc.apply(self._b, self._x)
        return np.array(self._x.array_r[self._parts - 1 :: self._parts])

    def close(self) -> None:
        for item in (self._pc, self._matrix, self._x, self._b):
            item.destroy()

    def _blocks(self, shift: complex) -> list[dict[tuple[int, int], float]]:
        """The multiples of J and of M that join each part to each part."""
        a, b = shift.real, shift.imag
        if self._parts == 1:
            return [{(0, 0): -1}, {(0, 0): a}]
        return [{(0, 0): -1, (1, 1): -1}, {(0, 0): a, (1, 1): a, (0, 1): -b, (1, 0): b}]

    def _new_pc(self, pivoting: bool) -> PETSc.PC:
        pc = PETSc.PC().create(self._matrix.comm)
        pc.setOptionsPrefix("femturing_rightmost_")
        pc.setOperators(self._matrix)
        pc.setType(PETSc.PC.Type.LU)
        if pivoting:
            use_lu(pc)
            if PETSc.Sys.hasExternalPackage("mumps"):
                pc.setFactorSolverType("mumps")
        return pc

    def _is_accurate(self) -> bool:
        """Factor, and test the backward error, which can be large without pivoting."""
        self._pc.setUp()
        if self._matrix.comm.tompi4py().allreduce(bool(self._pc.getFailedReason())):
            return False
        self._b.array[:] = np.cos(np.arange(self._b.getLocalSize()) ** 2.0)
        self._pc.apply(self._b, self._x)
        self._b.scale(-1)
        self._matrix.multAdd(self._x, self._b, self._b)
        size = self._matrix.norm(PETSc.NormType.INFINITY) * self._x.norm()
        return bool(self._b.norm() <= 1e-12 * size < np.inf)
