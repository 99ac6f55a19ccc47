"""Count a mesh's pieces and holes, from its Euler characteristic and its boundary."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from femturing.domain import cells as reference
from femturing.domain.cells import Indices
from femturing.domain.mesh_data import MeshData

_FLAT = 1e-9  # thickness over length


class Topology(NamedTuple):
    """None marks what does not apply to the mesh, or is not well defined on it."""

    components: int
    holes: int | None = None
    genus: int | None = None
    boundary_loops: int | None = None
    cavities: int | None = None


def topology(mesh: MeshData) -> Topology:
    corners = mesh.corners
    pieces = _pieces(corners)
    euler = len(np.unique(corners)) + (-1) ** mesh.dim * len(corners)
    for dim in range(1, mesh.dim):
        euler += (-1) ** dim * len(reference.distinct(mesh.entity_rows(dim)))
    if mesh.dim == 1:
        return Topology(pieces, holes=pieces - euler)
    rim = mesh.entity_rows(mesh.dim - 1)
    rim = rim[reference.unshared(rim)]
    if mesh.dim == 3:
        if not _is_orientable_manifold(rings(rim)):
            return Topology(pieces)
        cavities = _pieces(rim) - pieces
        return Topology(pieces, holes=pieces + cavities - euler, cavities=cavities)
    loops = _pieces(rim) if np.bincount(rim.ravel()).max(initial=0) <= 2 else None
    if _is_flat(mesh):
        return Topology(pieces, holes=pieces - euler, boundary_loops=loops)
    if loops is None or not _is_orientable_manifold(rings(corners)):
        return Topology(pieces, boundary_loops=loops)
    genus = (2 * pieces - euler - loops) // 2
    return Topology(pieces, holes=genus, genus=genus, boundary_loops=loops)


def rings(faces: Indices) -> Indices:
    """Triangles or quadrilaterals, with their vertices in turn around them."""
    return faces[:, [0, 1, 3, 2]] if faces.shape[1] == 4 else faces


def _is_flat(mesh: MeshData) -> bool:
    """Whether the mesh lies in a plane, however that is tilted."""
    spread = np.linalg.svd(mesh.points - mesh.points.mean(axis=0), compute_uv=False)
    return len(spread) < 3 or bool(spread[2] <= _FLAT * spread[0])


def component_labels(rows: Indices, count: int) -> Indices:
    """The connected component of each of `count` nodes, when the nodes of a row are joined."""
    links = (rows[:, :-1].ravel(), rows[:, 1:].ravel())
    graph = coo_array((np.ones(len(links[0]), dtype=bool), links), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _pieces(rows: Indices) -> int:
    """How many groups the rows form, when a shared entry joins two rows."""
    if not len(rows):
        return 0
    return len(np.unique(component_labels(rows, int(rows.max()) + 1)[rows[:, 0]]))


def _is_orientable_manifold(faces: Indices) -> bool:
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
    # A piece is orientable if its double cover, with a node for each side of a face, is in two.
    a, b = 2 * (a // faces.shape[1]), 2 * (b // faces.shape[1])
    return groups(2 * len(faces), [a, a + 1], [b + flipped, b + ~flipped]) == 2 * _pieces(faces)
