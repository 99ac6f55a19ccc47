"""Count a mesh's pieces and holes."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from femturing.domain import cells as reference
from femturing.domain.cells import Indices
from femturing.domain.mesh_data import MeshData


class Topology(NamedTuple):
    """None marks what does not apply to the mesh, or is not well defined on it."""

    components: int
    holes: int | None = None
    genus: int | None = None
    boundary_loops: int | None = None
    cavities: int | None = None


def topology(grid: MeshData) -> Topology:
    corners = grid.corners
    pieces = _pieces(corners)
    euler = len(np.unique(corners)) + (-1) ** grid.dim * len(corners)
    for dim in range(1, grid.dim):
        euler += (-1) ** dim * (int(reference.vertex_set_labels(entity_rows(grid, dim)).max()) + 1)
    if grid.dim == 1:
        return Topology(pieces, holes=pieces - euler)
    rim = entity_rows(grid, grid.dim - 1)
    rim = rim[unshared(rim)]
    if grid.dim == 3:
        if not _is_two_sided_sheet(rings(rim)):
            return Topology(pieces)
        cavities = _pieces(rim) - pieces
        return Topology(pieces, holes=pieces + cavities - euler, cavities=cavities)
    loops = _pieces(rim) if np.bincount(rim.ravel()).max(initial=0) <= 2 else None
    if is_flat(grid):
        return Topology(pieces, holes=pieces - euler, boundary_loops=loops)
    if loops is None or not _is_two_sided_sheet(rings(corners)):
        return Topology(pieces, boundary_loops=loops)
    genus = (2 * pieces - euler - loops) // 2
    return Topology(pieces, holes=genus, genus=genus, boundary_loops=loops)


def entity_rows(grid: MeshData, dim: int) -> Indices:
    """The vertices of every cell's edges (1) or faces (2), cell after cell."""
    local = reference.entities(grid.cell_type, dim)
    return grid.corners[:, local].reshape(-1, len(local[0]))


def unshared(rows: Indices) -> Indices:
    """The positions of the rows whose vertices no other row has."""
    labels = reference.vertex_set_labels(rows)
    return np.flatnonzero(np.bincount(labels)[labels] == 1)


def rings(faces: Indices) -> Indices:
    """Triangles or quadrilaterals, with their vertices in turn around them."""
    return faces[:, [0, 1, 3, 2]] if faces.shape[1] == 4 else faces


def is_flat(grid: MeshData) -> bool:
    """Whether the mesh lies in a plane, however that is tilted."""
    spread = np.linalg.svd(grid.points - grid.points.mean(axis=0), compute_uv=False)
    return len(spread) < 3 or bool(spread[2] <= 1e-9 * spread[0])


def _pieces(rows: Indices) -> int:
    """How many groups the rows form, when a shared entry joins two rows."""
    if not len(rows):
        return 0
    size = int(rows.max()) + 1
    links = (rows[:, :-1].ravel(), rows[:, 1:].ravel())
    graph = coo_array((np.ones(len(links[0]), dtype=bool), links), shape=(size, size))
    return len(np.unique(connected_components(graph, directed=False)[1][rows[:, 0]]))


def _is_two_sided_sheet(faces: Indices) -> bool:
    """Whether the faces form a surface that nowhere branches, is pinched or twists over."""
    corner = np.arange(faces.size)
    following = np.roll(corner.reshape(faces.shape), -1, axis=1).ravel()
    vertex = faces.ravel()
    labels = reference.vertex_set_labels(np.column_stack([vertex, vertex[following]]))
    if np.bincount(labels).max() > 2:
        return False
    order = np.argsort(labels)
    twin = np.flatnonzero(np.diff(labels[order]) == 0)
    a, b = order[twin], order[twin + 1]
    flipped = vertex[a] == vertex[b]

    def groups(size: int, ones: list[Indices], others: list[Indices]) -> int:
        alone = np.arange(size)
        return _pieces(np.column_stack([np.hstack([alone, *ones]), np.hstack([alone, *others])]))

    same = [np.where(flipped, b, following[b]), np.where(flipped, following[b], b)]
    if groups(faces.size, [a, following[a]], same) != len(np.unique(vertex)):
        return False
    # Paint each side of each face, and let the paint run: it must leave two coats a piece.
    a, b = 2 * (a // faces.shape[1]), 2 * (b // faces.shape[1])
    return groups(2 * len(faces), [a, a + 1], [b + flipped, b + ~flipped]) == 2 * _pieces(faces)
