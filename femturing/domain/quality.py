"""The shapes of a mesh's cells, and where they put positivity at risk."""

import itertools
from collections.abc import Iterator

import basix
import numpy as np
from scipy.sparse import coo_array

from femturing.domain import cells as reference
from femturing.domain.cells import Floats, Indices
from femturing.domain.mesh_data import MeshData
from femturing.domain.topology import entity_rows

_CHUNK = 50_000  # cells at a time, to keep temporary arrays small
_ROUNDING = 1e-6  # of the diagonal: a right angle in a single-precision file is no risk


def edge_lengths(grid: MeshData) -> Floats:
    edges = entity_rows(grid, 1)
    edges = edges[np.unique(reference.vertex_set_labels(edges), return_index=True)[1]]
    return np.asarray(np.linalg.norm(grid.points[edges[:, 0]] - grid.points[edges[:, 1]], axis=1))


def cell_angles(grid: MeshData) -> Floats:
    """In degrees, a row for each cell: between its sides in 2D, between its faces in 3D."""
    columns = []
    for ends, edges in _corners(grid):
        if grid.dim == 2:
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


def cell_quality(grid: MeshData) -> Floats:
    """The mean ratio at each cell's worst corner: 1 for a regular cell, 0 for a flat one."""
    dim = grid.dim
    ideal = (np.eye(dim) + 1) / 2 if grid.cell_type in reference.SIMPLICES else np.eye(dim)
    worst = np.ones(len(grid.cells))
    for _, edges in _corners(grid):
        metric = np.einsum("ick,jck->cij", edges, edges) @ np.linalg.inv(ideal)
        size = np.abs(np.linalg.det(metric)) ** (1 / dim)
        worst = np.minimum(worst, dim * size / np.trace(metric, axis1=1, axis2=2))
        if grid.cell_type in reference.SIMPLICES:
            break  # All its corners agree.
    return worst


def positivity_risk(grid: MeshData) -> tuple[Indices, Indices, Floats]:
    """The vertex pairs with a positive stiffness entry at degree 1, and the cells that cause them.

    Diffusion carries matter uphill between such a pair. The last array has each of those cells'
    largest entry, as a share of the diagonal.
    """
    first, second = np.triu_indices(grid.corners.shape[1], 1)
    size = len(grid.points)
    entries, diagonal = np.empty((len(grid.cells), len(first))), np.empty(grid.corners.shape)
    for start in range(0, len(grid.cells), _CHUNK):
        part = slice(start, start + _CHUNK)
        local = _local_stiffness(grid, grid.points[grid.cells[part]])
        entries[part], diagonal[part] = local[:, first, second], local.diagonal(axis1=1, axis2=2)
    total = np.bincount(grid.corners.ravel(), diagonal.ravel(), size)
    one, other = grid.corners[:, first], grid.corners[:, second]
    low, high = np.minimum(one, other).ravel(), np.maximum(one, other).ravel()
    matrix = coo_array((entries.ravel(), (low, high)), shape=(size, size)).tocsr()
    shares = matrix[low, high] / np.minimum(total[low], total[high])
    guilty = (shares > _ROUNDING) & (entries.ravel() > 0)
    pairs = np.unique(np.column_stack([low[guilty], high[guilty]]), axis=0)
    strength = np.where(guilty, shares, 0).reshape(entries.shape).max(axis=1)
    cells = np.flatnonzero(strength)
    return pairs, cells, strength[cells]


def _local_stiffness(grid: MeshData, x: Floats) -> Floats:
    affine = grid.order == 1 and grid.cell_type in reference.SIMPLICES
    nodes, weights = basix.make_quadrature(basix.CellType[grid.cell_type], 0 if affine else 2)
    shape, linear = (
        np.asarray(reference.geometry_element(grid.cell_type, order).tabulate(1, np.asarray(nodes)))
        for order in (grid.order, 1)
    )
    x = x - x[:, :1]
    result = np.zeros((len(x), linear.shape[2], linear.shape[2]))
    for index, weight in enumerate(np.asarray(weights)):
        # Factoring the tangents, not their products, keeps the digits of a sliver.
        factor = np.linalg.qr((shape[1:, index, :, 0] @ x).mT, mode="r")
        gradients = np.linalg.inv(factor).mT @ linear[1:, index, :, 0]
        result += weight * np.abs(np.linalg.det(factor))[:, None, None] * (gradients.mT @ gradients)
    return result


def _corners(grid: MeshData) -> Iterator[tuple[list[int], Floats]]:
    """For each corner: its neighbours' numbers less its own, and the edges that leave it."""
    points = np.pad(grid.points, [(0, 0), (0, 3 - grid.points.shape[1])])
    edges = reference.entities(grid.cell_type, 1)
    for corner in range(grid.corners.shape[1]):
        touching = itertools.chain(*(edge for edge in edges if corner in edge))
        ends = [end for end in touching if end != corner]
        vectors = points[grid.corners[:, ends].T] - points[grid.corners[:, corner]]
        yield [end - corner for end in ends], vectors
