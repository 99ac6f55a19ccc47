"""Interpolation between two levels of multigrid, with one scalar matrix for all the species."""

import ctypes
from importlib import resources

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from femturing.fem.compiler import address, load_library
from femturing.fem.system import State


class Interpolation:
    """P, from the coarse level to the fine one. Collective."""

    def __init__(self, scalar: PETSc.Mat, species: int) -> None:
        comm = scalar.comm.tompi4py()
        source = resources.files(__package__).joinpath("interpolation.c").read_text()
        self._add_product = load_library(f"#define SPECIES {species}\n{source}", comm).add_product
        self._add_product.argtypes, self._add_product.restype = [ctypes.c_void_p] * 3, None

        starts, columns, values = scalar.getValuesCSR()
        first, last = scalar.getOwnershipRangeColumn()
        foreign = (columns < first) | (columns >= last)
        ghosts, places = np.unique(columns[foreign], return_inverse=True)
        columns = columns - first
        columns[foreign] = last - first + places
        shape = len(starts) - 1, last - first + len(ghosts)
        matrix = sparse.csr_array((values, columns, starts), shape)
        self._up, self._down = _Sparse(matrix), _Sparse(matrix.T.tocsr())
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


class _Sparse:
    """The C struct of that name. It keeps its arrays alive."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._arrays = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        members = [matrix.shape[0], *map(address, self._arrays)]
        self._members = np.array(members, dtype=np.uint64)
        self.address = address(self._members)
