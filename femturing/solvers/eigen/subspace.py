"""The invariant subspace found so far, and the search for more outside it.

Converged Schur vectors are locked and projected out of the operator (Schur deflation; Saad 2011,
chapter 4). The eigenpairs come from the Rayleigh-Ritz projection of J and M on all of them.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from slepc4py import SLEPc

from femturing.core.arrays import Floats
from femturing.core.parallel import from_root
from femturing.solvers.eigen.pencil import CoupledPencil, Resolvent

type Complex = NDArray[np.complex128]

TOLERANCE = 1e-10  # of a Ritz pair's relative residual


class Subspace:
    """Orthonormal rows that span eigenvectors, and their eigenvalues. Collective."""

    def __init__(self, pencil: CoupledPencil) -> None:
        self.pencil = pencil
        self.values: Complex = np.zeros(0, complex)
        """From right to left."""
        self._rows = self._jacobian_rows = self._mass_rows = np.zeros((0, len(pencil.weights)))
        self._coordinates = np.zeros((0, 0), complex)

    def fill(self) -> None:
        """Take the whole space, which makes the eigenproblem a dense one."""
        first, last = self.pencil.jacobian.getOwnershipRange()
        self._rows = self._jacobian_rows = self._mass_rows = self._rows[:0]
        self._append(np.eye(self.pencil.size, last - first, -first))

    def add(self, rows: Floats) -> Complex:
        """Extend by Schur vectors of the deflated operator. Returns their eigenvalues."""
        if not len(rows):
            return self.values[:0]
        old = len(self._rows)
        reduced = self._append(self.deflate(rows))
        values = from_root(self.pencil.comm, lambda: np.linalg.eigvals(reduced[old:, old:]))
        return np.asarray(values, complex)

    def deflate(self, rows: Floats) -> Floats:
        return np.asarray(rows - self._inner(rows, self._rows) @ self._rows)

    def eigenvectors(self, count: int) -> tuple[Complex, Floats]:
        """The first eigenvectors as rows of unit length, and their residuals' lengths."""
        mixes = self._coordinates[:, :count].T

        def mix(rows: Floats) -> Complex:
            return np.asarray(mixes.real @ rows + 1j * (mixes.imag @ rows))

        residuals = mix(self._jacobian_rows) - self.values[:count, None] * mix(self._mass_rows)
        squares = self.pencil.comm.allreduce((np.abs(residuals) ** 2).sum(axis=1))
        return mix(self._rows), np.sqrt(squares)

    def _append(self, rows: Floats) -> Floats:
        pencil = self.pencil
        self._rows = np.vstack([self._rows, rows])
        self._jacobian_rows = np.vstack([self._jacobian_rows, pencil.times(pencil.jacobian, rows)])
        self._mass_rows = np.vstack([self._mass_rows, pencil.times(pencil.mass, rows)])
        jacobian = self._inner(self._rows, self._jacobian_rows)
        mass = self._inner(self._rows, self._mass_rows)

        def decompose() -> tuple[Floats, Complex, Complex]:
            reduced = np.linalg.solve(mass, jacobian)
            return reduced, *_sorted_eigenpairs(reduced, pencil.rounding)

        # On one rank, so that all take the same decisions.
        reduced, self.values, self._coordinates = from_root(pencil.comm, decompose)
        return reduced

    def _inner(self, left: Floats, right: Floats) -> Floats:
        products = left @ right.T
        if self.pencil.comm.size == 1:
            return products
        total = np.empty_like(products)
        self.pencil.comm.Allreduce(products, total)
        return total


def _sorted_eigenpairs(matrix: Floats, rounding: float) -> tuple[Complex, Complex]:
    values, vectors = (part.astype(complex) for part in np.linalg.eig(matrix))
    # Rounding can split a repeated real eigenvalue into a complex pair.
    for index in np.flatnonzero((values.imag > 0) & (values.imag <= rounding)):
        pair = np.column_stack([vectors[:, index].real, vectors[:, index].imag])
        vectors[:, index : index + 2] = np.linalg.qr(pair)[0]
        values[index : index + 2] = values[index].real
    order = np.lexsort((-values.imag, -values.real))
    return values[order], vectors[:, order]


class _Deflated:
    """The operator (shift M - J)^-1 M - centre, less what is known, as a PETSc shell."""

    def __init__(self, known: Subspace, resolvent: Resolvent, centre: float) -> None:
        self._known, self._resolvent, self._centre = known, resolvent, centre

    def mult(self, _matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._known.pencil.mass.mult(x, y)
        image = self._resolvent.solve(y.array_r) - self._centre * x.array_r
        y.array[:] = self._known.deflate(image)


def krylov_schur(
    known: Subspace,
    resolvent: Resolvent,
    start: Floats,
    *,
    count: int,
    width: int,
    restarts: int,
    centre: float = 0.0,
) -> tuple[Floats, Complex, Floats]:
    """Seek the deflated resolvent's eigenvalues that lie furthest from `centre`. Collective.

    This is SLEPc's Krylov-Schur method (Stewart 2001), with `width` vectors. Returns the converged
    Schur vectors as rows, then the other Ritz values, best first, and their relative residuals.
    """
    pencil = known.pencil
    latest: list[Any] = [[], []]

    def monitor(_eps: SLEPc.EPS, _step: int, converged: int, values: Any, errors: Any) -> None:
        latest[:] = values[converged:], errors[converged:]

    with ExitStack() as stack:

        def owned(item: Any) -> Any:
            stack.callback(item.destroy)
            return item

        shell = _Deflated(known, resolvent, centre)
        operator = owned(PETSc.Mat().createPython(pencil.mass.getSizes(), shell, pencil.comm))
        vector = owned(pencil.mass.createVecRight())
        vector.array[:] = known.deflate(start)
        eps = owned(SLEPc.EPS().create(pencil.comm))
        eps.setOperators(operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(count, width)
        eps.setTolerances(TOLERANCE, restarts)
        eps.setInitialSpace([vector])
        eps.setTrackAll(True)
        eps.setMonitor(monitor)
        eps.solve()
        found = eps.getInvariantSubspace() if eps.getConverged() else []
        rows = np.array([owned(each).array_r.copy() for each in found])
    values, errors = np.array(latest[0], complex), np.array(latest[1], float)
    return rows, values + centre, errors * np.abs(values / (values + centre))
