"""The values of a finite element function at any points, on any number of ranks."""

import basix
import dolfinx
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from femturing.core.arrays import Floats
from femturing.fem.cells import cell_coordinates, geometry_basis
from femturing.fem.space import Space

NEAREST_CELLS = 8  # by their centres; a search for the closest cell serves for what they miss
PADDING = 0.02  # of the mesh size, round a cell's nodes: a curved cell bulges beyond them
INSIDE = 1e-9  # of a cell's size
NEWTON_STEPS = 8
SEARCHED_CELLS = 200  # for an extreme: those with the most extreme nodes


class Interpolation:
    """From nodal values to values at points, which are the same on all ranks. Collective.

    A point outside the mesh takes the value at a nearest point within it.
    """

    def __init__(self, space: Space, points: Floats) -> None:
        self._space = space
        comm, count = space.comm, len(points)
        cells, places, gaps = _locate(space, points)
        self.gaps = np.empty(count)
        """How far each point lies outside the mesh, in sizes of the nearest cell."""
        comm.Allreduce(gaps, self.gaps, MPI.MIN)
        owners = np.where(gaps == self.gaps, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
        mine = np.flatnonzero(owners == comm.rank)
        nodes = space.cell_nodes[cells[mine]]
        weights = space.element.tabulate(places[mine], derivatives=0)[0]
        starts = np.append(0, np.cumsum(owners == comm.rank) * nodes.shape[1])
        self._matrix = sparse.csr_array(
            (weights.ravel(), nodes.ravel(), starts), shape=(count, space.local_size)
        )

    def __call__(self, values: Floats) -> Floats:
        """A row for each point, on every rank, from a row for each owned node."""
        result = np.ascontiguousarray(self._matrix @ self._space.with_ghosts(values))
        if self._space.comm.size > 1:
            self._space.comm.Allreduce(MPI.IN_PLACE, result)
        return result


def interpolate(
    source: Space, values: Floats, target: Space, nearby: float = np.inf
) -> tuple[Floats, int]:
    """Nodal values of one space at the owned nodes of another, on the same ranks. Collective.

    With them comes the number of all nodes that lie over `nearby` cell sizes outside the source.
    """
    shares = target.comm.allgather(target.points)
    first, evaluate = (
        sum(map(len, shares[: target.comm.rank])),
        Interpolation(source, np.concatenate(shares)),
    )
    return evaluate(values)[first : first + target.owned], int((evaluate.gaps > nearby).sum())


def extremes(space: Space, values: Floats) -> tuple[Floats, Floats]:
    """The least and the largest of each column, between the nodes too. Collective."""
    cell = basix.CellType[space.element.cell]
    steps = (16, 6, 3)[space.domain.dim - 1] * space.degree
    lattice = basix.create_lattice(cell, steps, basix.LatticeType.equispaced, True)
    table = space.element.tabulate(np.vstack([lattice, space.element.nodes]), derivatives=0)[0]
    found = np.full((2, values.shape[1]), -np.inf)
    for index, column in enumerate(space.with_ghosts(values).T):
        for side, sign in enumerate((-1, 1)):
            by_cell = sign * column[space.cell_nodes]
            best = by_cell[np.argsort(by_cell.max(axis=1))[-SEARCHED_CELLS:]]
            found[side, index] = (best @ table.T).max(initial=-np.inf)
    space.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    return -found[0], found[1]


def _locate(space: Space, points: Floats) -> tuple[NDArray[np.intp], Floats, Floats]:
    """This rank's best cell for each point, the point's place in it, and the gap between them."""
    points = np.ascontiguousarray(points, dtype=np.float64)
    count, mesh = len(space.cell_nodes), space.domain.mesh
    cells, gaps = np.zeros(len(points), dtype=np.intp), np.full(len(points), np.inf)
    places = np.zeros((len(points), space.domain.dim))
    settled = np.zeros(len(points), dtype=bool)

    def consider(which: NDArray[np.intp], candidates: NDArray[np.integer]) -> None:
        found, gap, inside = _pull_back(space, candidates, points[which])
        better = gap < gaps[which]
        at = which[better]
        cells[at], places[at], gaps[at] = candidates[better], found[better], gap[better]
        settled[at] = inside[better]

    own, dim = np.arange(count, dtype=np.int32), space.domain.dim
    if count:
        padding = PADDING * space.domain.mesh_size
        boxes = dolfinx.geometry.bb_tree(mesh, dim, entities=own, padding=padding)
        hits = dolfinx.geometry.compute_collisions_points(boxes, points)
        first, counts = hits.offsets[:-1], np.diff(hits.offsets)
        point = np.repeat(np.arange(len(points)), counts)
        centres = cell_coordinates(space, slice(None)).mean(axis=1)
        offsets = centres.take(hits.array, axis=0) - points.take(point, axis=0)
        # Of the cells whose boxes hold a point, those with the nearest centres are tried first.
        ranked = hits.array[np.lexsort([np.einsum("px,px->p", offsets, offsets), point])]
        for turn in range(NEAREST_CELLS):
            if len(left := np.flatnonzero(~settled & (counts > turn))):
                consider(left, ranked[first[left] + turn])
    anywhere = settled.copy()
    space.comm.Allreduce(MPI.IN_PLACE, anywhere, MPI.LOR)
    if count and len(left := np.flatnonzero(~anywhere)):
        middles = dolfinx.geometry.create_midpoint_tree(mesh, dim, own)
        consider(left, dolfinx.geometry.compute_closest_entity(boxes, middles, mesh, points[left]))
    return cells, places, gaps


def _pull_back(
    space: Space, cells: NDArray[np.integer], points: Floats
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """The place in each cell that is nearest to its point, by the Gauss-Newton method.

    With it come the gap that is left, and whether no other cell need be tried.
    """
    x, dim = cell_coordinates(space, cells), space.domain.dim
    simplex = space.domain.mesh.ufl_cell().num_vertices == dim + 1
    places = np.full((len(points), dim), 1 / (dim + 1) if simplex else 1 / 2)
    free, left = places.copy(), np.arange(len(points))
    for _ in range(1 if x.shape[1] == dim + 1 else NEWTON_STEPS):
        mapped = geometry_basis(space, places[left]).swapaxes(0, 1) @ x[left]
        free[left] = places[left] + _least_squares(mapped[:, 1:], points[left] - mapped[:, 0])
        new = free[left].clip(0, None if simplex else 1)
        if simplex:
            new /= np.maximum(new.sum(axis=1, keepdims=True), 1)
        moved = np.abs(new - places[left]).max(axis=1) >= INSIDE
        places[left], left = new, left[moved]
        if not len(left):
            break
    at = (geometry_basis(space, places)[0][:, None] @ x)[:, 0]
    gaps = np.linalg.norm(at - points, axis=1) / np.linalg.norm(np.ptp(x, axis=1), axis=1)
    # On a surface a point may lie a little off the cell that it is over.
    return places, gaps, (np.abs(free - places).max(axis=1) < INSIDE) & (gaps < 0.1)


def _least_squares(tangents: Floats, offsets: Floats) -> Floats:
    """For each point, the combination of its tangents that comes nearest to its offset."""
    gram = np.einsum("pix,pjx->pij", tangents, tangents)
    return np.linalg.solve(gram, np.einsum("pix,px->pi", tangents, offsets)[..., None])[..., 0]
