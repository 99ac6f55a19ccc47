"""A mesh's pieces and holes, the shapes of its cells, and where they put positivity at risk."""

from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
from scipy.sparse import coo_array

from femturing.core.arrays import Floats
from femturing.domain import cells as reference
from femturing.domain.cells import Indices, component_labels, rings
from femturing.domain.mesh_data import MeshData

_ROUNDING = 1e-6  # of the diagonal: a right angle in a single-precision file is no risk


class Topology(NamedTuple):
    """None marks what does not apply to the mesh, or is not well defined on it."""

    components: int
    holes: int | None = None
    genus: int | None = None
    boundary_loops: int | None = None
    cavities: int | None = None


def topology(mesh: MeshData) -> Topology:
    """From the Euler characteristic and the boundary."""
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


def _is_flat(mesh: MeshData) -> bool:
    """Whether the mesh lies in a plane, however that is tilted."""
    spread = np.linalg.svd(mesh.points - mesh.points.mean(axis=0), compute_uv=False)
    return len(spread) < 3 or bool(spread[2] <= 1e-9 * spread[0])  # but for rounding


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


def edge_lengths(mesh: MeshData) -> Floats:
    edges = mesh.entity_rows(1)
    edges = edges[reference.distinct(edges)]
    return np.asarray(np.linalg.norm(mesh.points[edges[:, 0]] - mesh.points[edges[:, 1]], axis=1))


def cell_angles(mesh: MeshData) -> Floats:
    """In degrees, a row for each cell: between its sides in 2D, between its faces in 3D."""
    columns = []
    for ends, edges in _corners(mesh):
        if mesh.dim == 2:
            pairs = [(edges[0], edges[1])]
        else:
            pairs = [
                (np.cross(edges[k], edges[k - 1]), np.cross(edges[k], edges[k - 2]))
                for k in range(3)
                if ends[k] > 0  # each edge once
            ]
        for a, b in pairs:
            columns.append(np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), np.vecdot(a, b)))
    return np.degrees(np.column_stack(columns))


def cell_quality(mesh: MeshData) -> Floats:
    """The mean ratio (Liu and Joe 1994) at each cell's worst corner: 1 if regular, 0 if flat."""
    dim = mesh.dim
    ideal = (np.eye(dim) + 1) / 2 if mesh.cell_type in reference.SIMPLICES else np.eye(dim)
    worst = np.ones(len(mesh.cells))
    for _, edges in _corners(mesh):
        metric = np.einsum("ick,jck->cij", edges, edges) @ np.linalg.inv(ideal)
        size = np.abs(np.linalg.det(metric)) ** (1 / dim)
        worst = np.minimum(worst, dim * size / np.trace(metric, axis1=1, axis2=2))
        if mesh.cell_type in reference.SIMPLICES:
            break  # All its corners agree.
    return worst


def positivity_risk(mesh: MeshData) -> tuple[Indices, Indices, Floats]:
    """The vertex pairs with a positive stiffness entry at degree 1, and the cells that cause them.

    Such an entry breaks the discrete maximum principle (Ciarlet and Raviart 1973). The last array
    has each of those cells' largest entry, as a share of the diagonal.
    """
    first, second = np.triu_indices(mesh.corners.shape[1], 1)
    size = len(mesh.points)
    entries, diagonal = np.empty((len(mesh.cells), len(first))), np.empty(mesh.corners.shape)
    for start in range(0, len(mesh.cells), reference.CHUNK):
        part = slice(start, start + reference.CHUNK)
        local = _local_stiffness(mesh, mesh.points[mesh.cells[part]])
        entries[part], diagonal[part] = local[:, first, second], local.diagonal(axis1=1, axis2=2)
    total = np.bincount(mesh.corners.ravel(), diagonal.ravel(), size)
    one, other = mesh.corners[:, first], mesh.corners[:, second]
    low, high = np.minimum(one, other).ravel(), np.maximum(one, other).ravel()
    matrix = coo_array((entries.ravel(), (low, high)), shape=(size, size)).tocsr()
    shares = matrix[low, high] / np.minimum(total[low], total[high])
    positive = (shares > _ROUNDING) & (entries.ravel() > 0)
    pairs = np.unique(np.column_stack([low[positive], high[positive]]), axis=0)
    strength = np.where(positive, shares, 0).reshape(entries.shape).max(axis=1)
    cells = np.flatnonzero(strength)
    return pairs, cells, strength[cells]


def _local_stiffness(mesh: MeshData, x: Floats) -> Floats:
    affine = mesh.order == 1 and mesh.cell_type in reference.SIMPLICES
    nodes, weights = basix.make_quadrature(basix.CellType[mesh.cell_type], 0 if affine else 2)
    shape, linear = (
        reference.basis(mesh.cell_type, order, np.asarray(nodes)) for order in (mesh.order, 1)
    )
    x = x - x[:, :1]
    result = np.zeros((len(x), linear.shape[2], linear.shape[2]))
    for index, weight in enumerate(np.asarray(weights)):
        # Factoring the tangents, not their products, keeps the digits of a sliver.
        factor = np.linalg.qr((shape[1:, index] @ x).mT, mode="r")
        gradients = np.linalg.inv(factor).mT @ linear[1:, index]
        result += weight * np.abs(np.linalg.det(factor))[:, None, None] * (gradients.mT @ gradients)
    return result


def _corners(mesh: MeshData) -> Iterator[tuple[list[int], Floats]]:
    """For each corner: its neighbours' numbers less its own, and the edges that leave it."""
    points = reference.in_space(mesh.points)
    edges = reference.entities(mesh.cell_type, 1)
    for corner in range(mesh.corners.shape[1]):
        ends = [end for edge in edges if corner in edge for end in edge if end != corner]
        vectors = points[mesh.corners[:, ends].T] - points[mesh.corners[:, corner]]
        yield [end - corner for end in ends], vectors
