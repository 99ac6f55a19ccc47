"""Reference cells, and arithmetic on arrays of cells that are numbered as DOLFINx numbers them."""

from collections.abc import Iterable, Sized
from functools import cache

import basix
import numpy as np
import scipy  # which loads its parts on first use
from numpy.typing import NDArray

from femturing.core.arrays import Floats

type Indices = NDArray[np.int64]

CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
SIMPLICES = ("point", "interval", "triangle", "tetrahedron")
CHUNK = 50_000  # cells at a time, to keep temporary arrays small


def entities(cell_type: str, dim: int) -> list[list[int]]:
    """The local vertices of each vertex (0), edge (1) or face (2) of a cell."""
    return basix.topology(basix.CellType[cell_type])[dim]


def dimension(cell_type: str) -> int:
    return len(basix.topology(basix.CellType[cell_type])) - 1


def corner_count(cell_type: str) -> int:
    return len(entities(cell_type, 0))


def facet_type(cell_type: str) -> str:
    return "quadrilateral" if cell_type == "hexahedron" else SIMPLICES[dimension(cell_type) - 1]


@cache
def geometry_element(
    cell_type: str, order: int, variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced
) -> basix.finite_element.FiniteElement:
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], order, variant)


def basis(cell_type: str, order: int, places: Floats) -> Floats:
    """The Lagrange basis and then its derivatives, of shape (1 + dim, places, functions)."""
    return np.asarray(geometry_element(cell_type, order).tabulate(1, np.asarray(places)))[..., 0]


def in_space(points: Floats) -> Floats:
    """With zeros for the coordinates that the last axis lacks of three."""
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])


def measures(points: Floats, cells: Indices, cell_type: str, order: int = 1) -> Floats:
    """The length, area or volume of each cell, curved or not."""
    dim = dimension(cell_type)
    affine = order == 1 and cell_type in SIMPLICES
    nodes, weights = basix.make_quadrature(basix.CellType[cell_type], 0 if affine else dim * order)
    gradients = basis(cell_type, order, np.asarray(nodes))[1:]
    result = np.zeros(len(cells))
    for start in range(0, len(cells), CHUNK):
        # By coordinate, node and cell, so that each operation runs along the cells.
        x = points.T.take(cells[start : start + CHUNK].T, axis=1)
        x = x - x[:, :1]
        for index, weight in enumerate(np.asarray(weights)):
            tangents = (gradients[:, index] @ x).swapaxes(0, 1)
            result[start : start + CHUNK] += weight * _spanned(tangents)
    return result


def _spanned(tangents: Floats) -> Floats:
    """The measure spanned by vectors of shape (how many, coordinates, cells)."""
    if len(tangents) == 1:
        return np.asarray(np.linalg.norm(tangents[0], axis=0))
    a, b = tangents[:2]
    if len(a) == 2:
        return np.asarray(np.abs(a[0] * b[1] - a[1] * b[0]))
    normal = np.array([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])
    if len(tangents) == 3:
        return np.asarray(np.abs((normal * tangents[2]).sum(axis=0)))
    return np.asarray(np.linalg.norm(normal, axis=0))


def entity_rows(cells: Indices, cell_type: str, dim: int) -> Indices:
    """The vertices of every cell's edges (1) or faces (2), cell after cell."""
    local = entities(cell_type, dim)
    return cells[:, local].reshape(-1, len(local[0]))


def vertex_set_labels(rows: Indices) -> Indices:
    """Labels 0, 1, ... that are equal where two rows hold the same vertices, in any order."""
    keys = np.sort(rows, axis=1)
    order = np.lexsort(keys.T)
    keys = keys[order]
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((keys[1:] != keys[:-1]).any(axis=1))
    return labels


def distinct(rows: Indices) -> Indices:
    """The position of the first row with each set of vertices."""
    return np.unique(vertex_set_labels(rows), return_index=True)[1]


def unshared(rows: Indices) -> Indices:
    """The positions of the rows whose vertices no other row has."""
    labels = vertex_set_labels(rows)
    return np.flatnonzero(np.bincount(labels)[labels] == 1)


def found_among(rows: Indices, others: Indices) -> NDArray[np.bool_]:
    """Which rows hold the same vertices as some row of `others`."""
    labels = vertex_set_labels(np.concatenate([rows, others]))
    return np.isin(labels[: len(rows)], labels[len(rows) :])


def split_like(joined: NDArray, parts: Iterable[Sized]) -> list[NDArray]:
    """Undo the concatenation of `parts`, for an array with an entry for each of their rows."""
    return np.split(joined, np.cumsum([len(part) for part in parts])[:-1])


def rings(faces: Indices) -> Indices:
    """Triangles or quadrilaterals, with their vertices in turn around them."""
    return faces[:, [0, 1, 3, 2]] if faces.shape[1] == 4 else faces


def component_labels(rows: Indices, count: int) -> Indices:
    """The connected component of each of `count` nodes, when the nodes of a row are joined."""
    links = (rows[:, :-1].ravel(), rows[:, 1:].ravel())
    graph = scipy.sparse.coo_array(
        (np.ones(len(links[0]), dtype=bool), links), shape=(count, count)
    )
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
