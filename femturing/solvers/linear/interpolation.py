"""Interpolation between two levels of multigrid, with one scalar matrix for all the species."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from femturing.fem.binding import Struct, address, bind, source_of
from femturing.fem.system import State


class Interpolation:
    """P, from the coarse level to the fine one. Collective."""

    def __init__(self, scalar: PETSc.Mat, species: int) -> None:
        comm = scalar.comm.tompi4py()
        library = bind(source_of(__name__, species), {"add_product": "ppp"}, comm)
        self._add_product = library.add_product

        starts, columns, values = scalar.getValuesCSR()
        first, last = scalar.getOwnershipRangeColumn()
        foreign = (columns < first) | (columns >= last)
        ghosts, places = np.unique(columns[foreign], return_inverse=True)
        columns = columns - first
        columns[foreign] = last - first + places
        shape = len(starts) - 1, last - first + len(ghosts)
        matrix = sparse.csr_array((values, columns, starts), shape)
        self._up, self._down = _sparse(matrix), _sparse(matrix.T.tocsr())
        self._restricted, self._correction = np.zeros((2, shape[1] * species))
        sizes = ((last - first) * species, None)
        self.restricted, self.correction = (
            PETSc.Vec().createGhostWithArray(ghosts, each, sizes, species, comm)
            for each in (self._restricted, self._correction)
        )

    def restrict(self, defect: State) -> None:
        """Set `restricted` to Pᵀ defect."""
        self._restricted.fill(0)
        self._add_product(self._down.address, address(defect), address(self._restricted))
        self.restricted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.restricted.stateIncrease()

    def add_correction(self, state: State) -> None:
        """Add P `correction`."""
        self.correction.ghostUpdate()
        self._add_product(self._up.address, address(self._correction), address(state))

    def close(self) -> None:
        self.restricted.destroy()
        self.correction.destroy()


def _sparse(matrix: sparse.csr_array) -> Struct:
    indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return Struct(matrix.shape[0], *indices, matrix.data)
