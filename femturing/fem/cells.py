"""The geometry of a rank's own cells at reference points, and integrals over them, in NumPy."""

import functools
from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femturing.core.arrays import Floats
from femturing.domain.cells import geometry_element
from femturing.fem.elements import Element
from femturing.fem.space import Space

BATCH = 1 << 21  # numbers in the largest array of one batch of cells
NEGLIGIBLE = 1e-13  # of the largest entry beside it: what rounding leaves of a zero


def geometry_basis(space: Space, points: Floats) -> Floats:
    """The geometry's basis and its derivatives, with shape (1 + dim, points, geometry nodes)."""
    order = space.domain.mesh.geometry.cmaps[0].degree
    return np.asarray(geometry_element(space.element.cell, order).tabulate(1, points)[..., 0])


def cell_coordinates(space: Space, cells: slice | NDArray[np.integer]) -> Floats:
    """Of these cells' geometry nodes, with shape (cells, geometry nodes, 3)."""
    geometry = space.domain.mesh.geometry
    return np.asarray(geometry.x.take(geometry.dofmaps[0][: len(space.cell_nodes)][cells], axis=0))


def nodal_volumes(space: Space) -> Floats:
    """Each cell's share of each of its nodes' lumped mass, with shape (cells, nodes)."""
    points, weights = space.element.quadrature(space.element.mass_rule())
    values = space.element.tabulate(points)[0]
    shares = np.empty(space.cell_nodes.shape)
    for cells, _, sizes in cell_metrics(space, points, inverse=False):
        shares[cells] = (sizes * weights) @ values
    return shares


def local_stiffness(space: Space, coefficient: Floats | None = None) -> sparse.csr_array:
    """The integrals of coefficient grad φ_i · grad φ_j over this rank's cells.

    Rows and columns are its nodes, ghosts included. `coefficient` has a value for each cell.
    Unlike an assembled UFL form, it needs no compiling and never stores an entry that is zero.
    """
    element, size, is_affine = space.element, space.local_size, _is_affine(space)
    points, _ = element.quadrature(element.stiffness_rule())
    every = tuple(product(range(space.domain.dim), repeat=2))
    count, parts = space.cell_nodes.shape[1], []
    width = min(count, 3 * element.degree**2 + 5) * count  # about the entries of a cell
    for cells, inverses, sizes in cell_metrics(space, points, width=width):
        if coefficient is not None:
            sizes = sizes * coefficient[cells, None]
        largest = np.abs(inverses).max(axis=(0, 1))
        pairs = tuple(ab for ab in every if (np.abs(inverses[ab]) > NEGLIGIBLE * largest).any())
        used, table = _reference_stiffness(element, pairs, is_affine)
        entries = np.hstack([inverses[ab] * sizes for ab in pairs]) @ table
        nodes = space.cell_nodes[cells]
        places = nodes.take(used // count, 1).ravel(), nodes.take(used % count, 1).ravel()
        parts.append(sparse.coo_array((entries.ravel(), places), shape=(size, size)).tocsr())
    if len(parts) < 2:
        return parts[0] if parts else sparse.csr_array((size, size))
    data, rows, columns = (
        np.concatenate(x) for x in zip(*((p.data, *p.tocoo().coords) for p in parts), strict=True)
    )
    return sparse.coo_array((data, (rows, columns)), shape=(size, size)).tocsr()


@functools.lru_cache(maxsize=8)
def _reference_stiffness(
    element: Element, pairs: tuple[tuple[int, ...], ...], summed: bool
) -> tuple[NDArray[np.integer], Floats | sparse.csr_array]:
    """Which entries of a cell's matrix are used, and what each metric term adds to them.

    There is a row for each pair of directions and, unless they are `summed`, each quadrature point.
    """
    points, weights = element.quadrature(element.stiffness_rule())
    gradients = element.tabulate(points)[1:]
    gradients[np.abs(gradients) < NEGLIGIBLE * np.abs(gradients).max()] = 0
    products = [
        _outer_rows(gradients[a] * weights[:, None], gradients[b], summed) for a, b in pairs
    ]
    table = sparse.vstack(products, format="csr")
    used = np.unique(table.indices)
    table = table[:, used]
    return used, table.toarray() if table.nnz > 0.1 * np.prod(table.shape) else table


def _outer_rows(left: Floats, right: Floats, summed: bool) -> sparse.csr_array:
    """The outer product of each pair of rows as one flat row, or the sum of those."""
    if summed:
        return sparse.csr_array((left.T @ right).reshape(1, -1))
    rows, columns = np.nonzero(left)
    scaled = (sparse.diags_array(left[rows, columns]) @ sparse.csr_array(right)[rows]).tocoo()
    places = rows[scaled.row], columns[scaled.row] * right.shape[1] + scaled.col
    return sparse.csr_array((scaled.data, places), shape=(len(left), left.shape[1] ** 2))


def _is_affine(space: Space) -> bool:
    return bool(space.domain.mesh.geometry.dofmaps[0].shape[1] == space.domain.dim + 1)


def cell_metrics(
    space: Space, points: Floats, width: int = 0, inverse: bool = True
) -> Iterator[tuple[slice, Floats, Floats]]:
    """For batches of cells, the inverse of JᵀJ and the root of its determinant.

    Their shapes are (dim, dim, cells, points) and (cells, points), with one point if J is constant.
    """
    derivatives = geometry_basis(space, points[:1] if _is_affine(space) else points)[1:]
    dim, axes = len(derivatives), space.domain.mesh.geometry.dim
    step = max(1, BATCH // max(width, 9 * derivatives.shape[1]))
    for first in range(0, len(space.cell_nodes), step):
        cells = slice(first, first + step)
        x = cell_coordinates(space, cells)
        x = (x - x[:, :1]).transpose(2, 0, 1)[:axes]  # Far from the origin, digits would cancel.
        tangents = [x @ each.T for each in derivatives]
        metric = np.array([[(a * b).sum(axis=0) for b in tangents] for a in tangents])
        adjugate = _adjugate(metric)
        determinant = sum(metric[0, a] * adjugate[a, 0] for a in range(dim))
        yield cells, adjugate / determinant if inverse else metric, np.sqrt(determinant)


def _adjugate(m: Floats) -> Floats:
    """Of symmetric matrices along the first two axes. NumPy's inverse is slow on small ones."""
    if len(m) < 3:
        return (
            np.ones_like(m) if len(m) == 1 else np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
        )
    return np.array([np.cross(m[a - 2], m[a - 1], axis=0) for a in range(3)])
