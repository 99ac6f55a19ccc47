"""Curved cells: give straight cells more nodes, and bend them to follow a shape."""

from dataclasses import replace

import numpy as np

from femturing.core.arrays import Floats
from femturing.domain import cells as reference
from femturing.domain.cells import Indices
from femturing.domain.mesh_data import MeshData


def lattice_nodes(mesh: MeshData, order: int) -> tuple[Indices, Floats]:
    """Each cell's nodes of this order, numbered so that neighbours share them, and their points."""
    places = np.asarray(reference.geometry_element(mesh.cell_type, order).points)
    scale = order**mesh.dim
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
