"""Curved cells: give straight cells more nodes, and bend them to follow a shape."""

import itertools
from dataclasses import replace

import basix
import numpy as np

from femturing.core.arrays import Floats
from femturing.domain import cells as reference
from femturing.domain.cells import Indices
from femturing.domain.mesh_data import MeshData

LEAST_JACOBIAN = 0.2  # of the straight cell's: a cell that is bent further is close to folding
_ROUNDING = 1e-8  # of a cell's size
_EASINGS = 6  # halvings of a bend, after which it is taken out altogether


def lattice_nodes(mesh: MeshData, order: int) -> tuple[Indices, Floats]:
    """As `shared_nodes`, for the nodes of cells of this order."""
    places = np.asarray(reference.geometry_element(mesh.cell_type, order).points)
    return shared_nodes(mesh, places, order)


def shared_nodes(mesh: MeshData, places: Floats, parts: int) -> tuple[Indices, Floats]:
    """Each cell's node at each place, numbered so that neighbours share them, and their points.

    The places are in the reference cell, on the lattice that cuts its edges into equal `parts`.
    """
    scale = parts**mesh.dim
    weights = np.rint(scale * reference.basis(mesh.cell_type, 1, places)[0]).astype(np.int64)
    support = np.count_nonzero(weights, axis=1)
    nodes = np.empty((len(mesh.cells), len(places)), dtype=np.int64)
    count = 0
    for size in np.unique(support):
        # A node is known by the vertices that it lies between, and by their weights.
        alike = np.flatnonzero(support == size)
        between = np.nonzero(weights[alike])[1].reshape(-1, size)
        keys = mesh.corners[:, between] * (scale + 1) + weights[alike[:, None], between]
        labels = reference.vertex_set_labels(keys.reshape(-1, size))
        nodes[:, alike] = count + labels.reshape(-1, len(alike))
        count += int(labels.max()) + 1
    points = np.empty((count, mesh.points.shape[1]))
    x = mesh.points[mesh.cells]
    for place, row in enumerate(reference.basis(mesh.cell_type, mesh.order, places)[0].round(14)):
        points[nodes[:, place]] = row @ x
    return nodes, points


def with_order(mesh: MeshData, order: int) -> MeshData:
    """The same cells with the nodes of another order. A lower order loses some of their bend."""
    if order == mesh.order:
        return mesh
    cells, points = lattice_nodes(mesh, order)
    number = np.zeros(len(mesh.points), dtype=np.int64)
    number[mesh.corners] = cells[:, : mesh.corners.shape[1]]
    boundaries = {name: number[facets] for name, facets in mesh.boundaries.items()}
    return replace(mesh, points=points, cells=cells, order=order, boundaries=boundaries)


def on_sphere(mesh: MeshData, order: int) -> MeshData:
    """Straight triangles with their vertices on a sphere round the origin, projected onto it."""
    if order == 1:
        return mesh
    radius, mesh = np.linalg.norm(mesh.points[0]), with_order(mesh, order)
    return replace(mesh, points=radius * mesh.points / np.linalg.norm(mesh.points, axis=1)[:, None])


def with_round_boundaries(mesh: MeshData, order: int) -> MeshData:
    """Straight triangles, with each named edge bent into an arc round the origin."""
    if order == 1:
        return mesh
    mesh = with_order(mesh, order)
    is_arc = reference.found_among(
        mesh.entity_rows(1), np.concatenate(list(mesh.boundaries.values()))
    )
    arcs = edge_nodes(mesh).reshape(-1, order + 1)[is_arc]
    z = mesh.points @ [1, 1j]
    start, end = z[arcs[:, :1]], z[arcs[:, 1:2]]
    z[arcs[:, 2:]] = start * (end / start) ** (np.arange(1, order) / order)
    return blended(replace(mesh, points=np.column_stack([z.real, z.imag])))


def edge_nodes(mesh: MeshData) -> Indices:
    """For each cell and each of its edges, the two ends and then the nodes between them."""
    element = reference.geometry_element(mesh.cell_type, mesh.order)
    return mesh.cells[:, element.entity_closure_dofs[1]]


def facet_nodes(mesh: MeshData, facets: Indices) -> Indices:
    """All nodes of the facets with these vertices, as cells of the mesh's order, in any turn."""
    kind, sides = reference.facet_type(mesh.cell_type), mesh.entity_rows(mesh.dim - 1)
    own, theirs = (
        np.asarray(reference.geometry_element(each, mesh.order).points)
        for each in (mesh.cell_type, kind)
    )
    places = (
        reference.basis(kind, 1, theirs)[0] @ own[reference.entities(mesh.cell_type, mesh.dim - 1)]
    )
    local = np.linalg.norm(places[:, :, None] - own, axis=3).argmin(axis=2)
    found = np.flatnonzero(reference.found_among(sides, facets))
    cell, side = np.divmod(found[reference.distinct(sides[found])], len(local))
    return mesh.cells[cell[:, None], local[side]]


def blended(mesh: MeshData) -> MeshData:
    """Plane triangles with their inner nodes moved to follow their curved edges.

    An edge that leaves its chord by s(1 - s) q(s) moves the cell by a b q((1 + b - a) / 2), where a
    and b are the barycentric coordinates of its ends (Szabó and Babuška 1991). The k-th derivatives
    of the cell's map are then of order h^k, which keeps the elements' order (Lenoir 1986).
    """
    element = reference.geometry_element("triangle", mesh.order)
    inner = element.entity_dofs[2][0]
    if not inner:
        return mesh
    weights = reference.basis("triangle", 1, np.asarray(element.points)[inner])[0]
    x = weights @ mesh.points[mesh.corners]
    s = np.arange(1, mesh.order) / mesh.order
    edges = mesh.points[edge_nodes(mesh)].swapaxes(0, 1)
    for ends, edge in zip(reference.entities("triangle", 1), edges, strict=True):
        a, b = weights[:, ends].T
        q = (edge[:, 2:] - np.column_stack([1 - s, s]) @ edge[:, :2]) / (s * (1 - s))[:, None]
        interpolation = np.vander((1 + b - a) / 2, len(s)) @ np.linalg.inv(np.vander(s))
        x += (a * b)[:, None] * (interpolation @ q)
    points = mesh.points.copy()
    points[mesh.cells[:, inner]] = x
    return replace(mesh, points=points)


def bends(mesh: MeshData) -> Floats:
    """How far each node of each cell lies from its place in the straight cell, as a vector."""
    places = np.asarray(reference.geometry_element(mesh.cell_type, mesh.order).points)
    x = mesh.points[mesh.cells] - mesh.points[mesh.cells[:, :1]]
    bend = x - reference.basis(mesh.cell_type, 1, places)[0] @ x[:, : mesh.corners.shape[1]]
    return np.where(abs(bend) > _ROUNDING * abs(x).max(axis=(1, 2), keepdims=True), bend, 0)


def scaled_jacobians(mesh: MeshData) -> Floats:
    """Each cell's least Jacobian over that of the straight cell. A folded cell's is negative."""
    least = np.ones(len(mesh.cells))
    bent = np.flatnonzero(bends(mesh).any(axis=(1, 2)))
    cell, even = basix.CellType[mesh.cell_type], basix.LatticeType.equispaced
    places = np.asarray(basix.create_lattice(cell, 3 * mesh.order, even, True))
    x = mesh.points[mesh.cells[bent]] - mesh.points[mesh.cells[bent, :1]]
    gradients = [reference.basis(mesh.cell_type, n, places)[1:] for n in (mesh.order, 1)]
    for index in range(len(places)):
        curved, straight = (each[:, index] @ x[:, : each.shape[2]] for each in gradients)
        with np.errstate(all="ignore"):
            ratio = np.linalg.det(curved @ straight.mT) / np.linalg.det(straight @ straight.mT)
        least[bent] = np.fmin(least[bent], ratio)
    return least


def eased(mesh: MeshData) -> tuple[MeshData, int]:
    """With the bends halved in cells that are close to folding, until none is; and their number."""
    changed = np.zeros(len(mesh.cells), dtype=bool)
    for turn in itertools.count():
        tight = scaled_jacobians(mesh) < LEAST_JACOBIAN
        if not tight.any():
            break
        points, share = mesh.points.copy(), 0.5 if turn < _EASINGS else 1
        points[mesh.cells[tight]] -= share * bends(mesh)[tight]
        mesh, changed = replace(mesh, points=points), changed | tight
    return mesh, int(changed.sum())
