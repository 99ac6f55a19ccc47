"""The stiffness and mass matrices of one species, and the stiffness as a graph on one rank."""

import numpy as np
import ufl
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from femturing.core.arrays import Floats
from femturing.fem.cells import local_stiffness, nodal_volumes
from femturing.fem.compiler import compile_form
from femturing.fem.forms import mass_measure
from femturing.fem.slices import LANES
from femturing.fem.space import Space
from femturing.fem.system import aligned_zeros


def stiffness_matrix(space: Space, coefficient: Floats | None = None) -> PETSc.Mat:
    """K, times a coefficient with a value on each of this rank's cells. Collective."""
    return sum_of_parts(space, local_stiffness(space, coefficient).tocoo())


def mass_matrix(space: Space) -> PETSc.Mat:
    """Diagonal if the element is lumped. Collective."""
    if space.element.lumped:
        return sum_of_parts(space, sparse.diags_array(lumped_mass(space)).tocoo())
    trial, test = ufl.TrialFunction(space.scalar), ufl.TestFunction(space.scalar)
    matrix = petsc.assemble_matrix(compile_form(trial * test * mass_measure(space)))
    matrix.assemble()
    return matrix


def lumped_mass(space: Space) -> Floats:
    """The integral of each owned basis function. Collective."""
    return space.sum_over_cells(nodal_volumes(space))


def sum_of_parts(space: Space, local: sparse.coo_array) -> PETSc.Mat:
    """The sum of the ranks' parts."""
    index_map, sizes = space.scalar.dofmap.index_map, (space.owned, space.unknowns)
    numbers = np.append(np.arange(*index_map.local_range), index_map.ghosts).astype(PETSc.IntType)
    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(numbers[local.row], numbers[local.col])
    matrix.setValuesCOO(local.data)
    return matrix


def _owned_rows(
    space: Space, local: sparse.csr_array
) -> tuple[NDArray[np.integer], NDArray[np.integer], Floats]:
    """The starts, global columns and values of this rank's rows of the sum of the ranks' parts."""
    if space.comm.size == 1:
        return local.indptr, local.indices.astype(PETSc.IntType, copy=False), local.data
    matrix = sum_of_parts(space, local.tocoo())
    starts, columns, values = matrix.getValuesCSR()
    matrix.destroy()
    return starts, columns, values


class EdgeStiffness:
    """This rank's rows of the stiffness matrix, as weights on the edges from each node.

    Neighbours are numbered locally: owned nodes first, then `ghosts`.
    """

    def __init__(self, space: Space) -> None:
        self.comm = space.comm
        self.count = space.owned
        self.mass = lumped_mass(space)
        self.first, last = space.scalar.dofmap.index_map.local_range
        starts, columns, values = _owned_rows(space, local_stiffness(space))

        lengths = np.diff(starts)
        rows = np.repeat(np.arange(self.count, dtype=np.int32), lengths)
        on_diagonal = columns == rows + self.first
        # A right angle gives the opposite edge no weight, up to rounding.
        kept = ~on_diagonal & (np.abs(values) > np.repeat(1e-12 * values[on_diagonal], lengths))
        columns = columns[kept]
        self.weights = -values[kept]
        self.starts = (starts - np.searchsorted(np.flatnonzero(~kept), starts)).astype(np.int32)
        foreign = (columns < self.first) | (columns >= last)
        self.ghosts, places = np.unique(columns[foreign], return_inverse=True)
        self.neighbours = (columns - self.first).astype(np.int32)
        self.neighbours[foreign] = self.count + places

    def rows(self) -> NDArray[np.int32]:
        """The node that each edge starts from."""
        return np.repeat(np.arange(self.count, dtype=np.int32), np.diff(self.starts))

    def block_pattern(self, size: int) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
        """Row starts and global columns with `size` unknowns a node, each row's own node first."""
        owned = np.arange(self.first, self.first + self.count, dtype=PETSc.IntType)
        neighbours = np.concatenate([owned, self.ghosts])[self.neighbours]
        nodes = np.insert(neighbours, self.starts[:-1], owned)
        within = np.arange(size, dtype=PETSc.IntType)
        node_columns = (nodes[:, None] * size + within).ravel()
        widths = np.repeat((np.diff(self.starts) + 1) * size, size)
        starts = np.concatenate([[0], np.cumsum(widths)]).astype(PETSc.IntType)
        sources = np.repeat((self.starts[:-1] + np.arange(self.count)) * size, size)
        offsets = np.repeat(sources - starts[:-1], widths)
        return starts, node_columns[np.arange(starts[-1]) + offsets]


class Halo:
    """Nodal values with rows for a graph's ghosts, which the kernels fetch from their owners."""

    def __init__(self, graph: EdgeStiffness, width: int) -> None:
        rows = graph.count + len(graph.ghosts)
        # A slice's bands may reach past either end.
        self.array = aligned_zeros(rows + 2 * LANES, width)[LANES:-LANES]
        self._vector = None
        if graph.comm.size > 1 and width > 0:
            self._vector = PETSc.Vec().createGhostWithArray(
                graph.ghosts, self.array, (graph.count * width, None), width, graph.comm
            )

    @property
    def members(self) -> tuple[Floats, int]:
        """Those of the struct Halo."""
        return self.array, 0 if self._vector is None else self._vector.handle

    def close(self) -> None:
        if self._vector is not None:
            self._vector.destroy()
