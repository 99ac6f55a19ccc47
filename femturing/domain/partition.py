"""Spread a Grid over the ranks as a DOLFINx mesh."""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.parallel import on_root
from femturing.domain.mesh_data import MeshData


def distribute(grid: MeshData | None, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
    """The mesh of rank 0's grid, without ghost cells. Collective."""
    cell_type, order, gdim = comm.bcast(grid and (grid.cell_type, grid.order, grid.points.shape[1]))
    element = basix.ufl.element(
        "Lagrange", cell_type, order, basix.LagrangeVariant.equispaced, shape=(gdim,)
    )
    if grid is None:
        points, cells = np.empty((0, gdim)), np.empty((0, element.dim // gdim), dtype=np.int64)
    else:
        points, cells = grid.points, grid.cells
    owners = on_root(comm, lambda: cell_owners(grid, comm.size) if grid else None)
    destinations = dolfinx.cpp.graph.AdjacencyList_int32(
        (np.empty(0, dtype=np.int32) if owners is None else owners).reshape(-1, 1)
    )
    # On a network or a surface in space, more than two cells may meet at a facet.
    may_branch = gdim > element.cell.topological_dimension
    return dolfinx.mesh.create_mesh(
        comm,
        cells,
        ufl.Mesh(element),
        points,
        partitioner=(lambda *_: destinations) if comm.size > 1 else None,
        max_facet_to_cell_links=None if may_branch else 2,
    )


def cell_owners(grid: MeshData, ranks: int) -> NDArray[np.int32]:
    """A rank for each cell, by recursive coordinate bisection.

    Unlike a graph partitioner it needs no dual graph, and copes with fewer cells than ranks.
    """
    owners = np.zeros(len(grid.cells), dtype=np.int32)
    if ranks == 1:
        return owners
    centres = grid.points[grid.corners].mean(axis=1)

    def bisect(cells: NDArray[np.int64], first: int, count: int) -> None:
        if count == 1 or len(cells) <= 1:
            owners[cells] = first
            return
        x = centres[cells]
        cells = cells[np.argsort(x[:, x.var(axis=0).argmax()], kind="stable")]
        half = count // 2
        cut = len(cells) * half // count
        bisect(cells[:cut], first, half)
        bisect(cells[cut:], first + half, count - half)

    bisect(np.arange(len(owners)), 0, ranks)
    return owners
