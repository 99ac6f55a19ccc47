"""Reference cells, and arithmetic on arrays of cells that are numbered as DOLFINx numbers them."""

import basix
import numpy as np
from numpy.typing import NDArray

type Indices = NDArray[np.int64]
type Floats = NDArray[np.float64]

CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
SIMPLICES = ("point", "interval", "triangle", "tetrahedron")
_CHUNK = 50_000  # cells at a time, to keep temporary arrays small


def entities(cell_type: str, dim: int) -> list[list[int]]:
    """The local vertices of each vertex (0), edge (1) or face (2) of a cell."""
    return basix.topology(basix.CellType[cell_type])[dim]


def dimension(cell_type: str) -> int:
    return len(basix.topology(basix.CellType[cell_type])) - 1


def corner_count(cell_type: str) -> int:
    return len(entities(cell_type, 0))


def facet_type(cell_type: str) -> str:
    return "quadrilateral" if cell_type == "hexahedron" else SIMPLICES[dimension(cell_type) - 1]


def geometry_element(
    cell_type: str, order: int, variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced
) -> basix.finite_element.FiniteElement:
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], order, variant)


def measures(points: Floats, cells: Indices, cell_type: str, order: int = 1) -> Floats:
    """The length, area or volume of each cell, curved or not."""
    dim = dimension(cell_type)
    affine = order == 1 and cell_type in SIMPLICES
    nodes, weights = basix.make_quadrature(basix.CellType[cell_type], 0 if affine else dim * order)
    table = np.asarray(geometry_element(cell_type, order).tabulate(1, np.asarray(nodes)))
    gradients = table[1:, :, :, 0]
    result = np.zeros(len(cells))
    for start in range(0, len(cells), _CHUNK):
        x = points[cells[start : start + _CHUNK]]
        x = x - x[:, :1]
        for index, weight in enumerate(np.asarray(weights)):
            tangents = np.tensordot(gradients[:, index], x, axes=(1, 1))
            result[start : start + _CHUNK] += weight * _spanned(tangents)
    return result


def _spanned(tangents: Floats) -> Floats:
    """The measure spanned by vectors of shape (how many, cells, coordinates)."""
    vectors = np.pad(tangents, [(0, 0), (0, 0), (0, 3 - tangents.shape[2])])
    product = vectors[0] if len(vectors) == 1 else np.cross(vectors[0], vectors[1])
    if len(vectors) == 3:
        return np.abs(np.einsum("ij,ij->i", product, vectors[2]))
    return np.sqrt(np.einsum("ij,ij->i", product, product))


def vertex_set_labels(rows: Indices) -> Indices:
    """Labels 0, 1, ... that are equal where two rows hold the same vertices, in any order."""
    keys = np.sort(rows, axis=1)
    order = np.lexsort(keys.T)
    keys = keys[order]
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((keys[1:] != keys[:-1]).any(axis=1))
    return labels


def found_among(rows: Indices, others: Indices) -> NDArray[np.bool_]:
    """Which rows hold the same vertices as some row of `others`."""
    labels = vertex_set_labels(np.concatenate([rows, others]))
    return np.isin(labels[: len(rows)], labels[len(rows) :])
