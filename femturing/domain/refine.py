"""Uniform refinement of a Grid: halve every edge, and keep the shape and the names."""

import itertools
import numbers

import basix
import numpy as np

from femturing.core.errors import InputError
from femturing.domain import cells as reference
from femturing.domain.cells import Floats, Indices
from femturing.domain.mesh_data import MeshData
from femturing.domain.sizing import memory_bytes, most_cells

# Children, each vertex written as the two parent vertices that it lies between.
_CHILDREN = {
    "triangle": "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    "tetrahedron": "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 12 02 01 13, 02 03 13 23, 13 12 02 23",
}
# A tetrahedron's core can be cut along three diagonals. These orders make each one 02 to 13.
_DIAGONALS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])


def check_levels(levels: int) -> None:
    if isinstance(levels, bool) or not isinstance(levels, numbers.Integral) or levels < 0:
        raise InputError(f"The number of refinements must be 0, 1, 2, ..., not {levels!r}.")


def refine_grid(grid: MeshData, levels: int = 1) -> MeshData:
    """Refine `levels` times, unless the result would not fit in memory."""
    check_levels(levels)
    # A cell with many nodes takes more room than the simplex that `most_cells` counts.
    room = most_cells() * (grid.dim + 1) // grid.cells.shape[1]
    allowed = max(0, (room // len(grid.cells)).bit_length() - 1) // grid.dim
    if levels > allowed:
        raise InputError(
            f"Refining this mesh {levels} times would multiply its {len(grid.cells):,} cells by "
            f"{2**grid.dim}^{levels}, but this machine's {memory_bytes() / 1e9:.0f} GB of memory "
            f"hold at most {room:.2g}. Refine at most {allowed} times."
        )
    for _ in range(levels):
        grid = _halved(grid)
    return grid


def _halved(grid: MeshData) -> MeshData:
    fine = np.asarray(reference.geometry_element(grid.cell_type, 2 * grid.order).points)
    nodes, points = _fine_nodes(grid, fine)
    patterns = _patterns(grid, fine)
    choice = _shortest_diagonals(grid) if len(patterns) > 1 else np.zeros(len(nodes), dtype=int)
    count = 2**grid.dim
    cells = np.empty((len(nodes), *patterns[0].shape), dtype=np.int64)
    for index, pattern in enumerate(patterns):
        cells[choice == index] = nodes[choice == index][:, pattern]
    return MeshData(
        points,
        cells.reshape(-1, grid.cells.shape[1]),
        grid.cell_type,
        grid.order,
        {
            name: (count * members[:, None] + np.arange(count)).ravel()
            for name, members in grid.regions.items()
        },
        {
            name: _child_facets(grid, facets, nodes, _facet_patterns(grid, fine, patterns[0]))
            for name, facets in grid.boundaries.items()
        },
        grid.is_projected,
    )


def _basis(grid: MeshData, order: int, places: Floats) -> Floats:
    table = reference.geometry_element(grid.cell_type, order).tabulate(0, places)
    return np.asarray(table)[0, :, :, 0]


def _fine_nodes(grid: MeshData, fine: Floats) -> tuple[Indices, Floats]:
    """Each cell's node at each place of `fine`, numbered so that neighbours share them."""
    scale = (2 * grid.order) ** grid.dim
    weights = np.rint(scale * _basis(grid, 1, fine)).astype(np.int64)
    support = np.count_nonzero(weights, axis=1)
    nodes = np.empty((len(grid.cells), len(fine)), dtype=np.int64)
    count = 0
    for size in np.unique(support):
        # A node is known by the vertices that it lies between, and by their weights.
        places = np.flatnonzero(support == size)
        between = np.nonzero(weights[places])[1].reshape(-1, size)
        keys = grid.corners[:, between] * (scale + 1) + weights[places[:, None], between]
        labels = reference.vertex_set_labels(keys.reshape(-1, size))
        nodes[:, places] = count + labels.reshape(-1, len(places))
        count += int(labels.max()) + 1
    points = np.empty((count, grid.points.shape[1]))
    x = grid.points[grid.cells]
    for place, row in enumerate(_basis(grid, grid.order, fine).round(14)):
        points[nodes[:, place]] = row @ x
    return nodes, points


def _patterns(grid: MeshData, fine: Floats) -> list[Indices]:
    """For each way to split a cell, its children's nodes as rows of `fine`."""
    corners = np.asarray(basix.geometry(basix.CellType[grid.cell_type]))
    if grid.cell_type in _CHILDREN:
        children = _CHILDREN[grid.cell_type].split(",")
        pairs = np.array([[list(map(int, pair)) for pair in child.split()] for child in children])
        orders = _DIAGONALS if grid.dim == 3 else [np.arange(3)]
        splits = [corners[order][pairs].mean(axis=2) for order in orders]
    else:
        splits = [(corners[:, None] + corners) / 2]
    own = np.asarray(reference.geometry_element(grid.cell_type, grid.order).points)
    places = [_basis(grid, 1, own) @ split for split in splits]
    return [np.linalg.norm(each[:, :, None] - fine, axis=3).argmin(axis=2) for each in places]


def _shortest_diagonals(grid: MeshData) -> Indices:
    x = grid.points[grid.corners]
    lengths = [np.linalg.norm([1, -1, 1, -1] @ x[:, order], axis=1) for order in _DIAGONALS]
    # A tie goes to the first, which turns a lattice into a lattice.
    return np.asarray(np.argmin(np.transpose(lengths) * [1 - 1e-9, 1, 1 + 1e-9], axis=1))


def _facet_patterns(grid: MeshData, fine: Floats, children: Indices) -> Indices:
    """For each facet of a cell, the children's facets that lie in it, as rows of `fine`."""
    facets = reference.entities(grid.cell_type, grid.dim - 1)
    pieces = np.array([child[facet] for child, facet in itertools.product(children, facets)])
    weights = _basis(grid, 1, fine)
    inside = [weights[:, facet].sum(axis=1) > 1 - 1e-9 for facet in facets]
    return np.array([pieces[within[pieces].all(axis=1)] for within in inside])


def _child_facets(grid: MeshData, facets: Indices, nodes: Indices, patterns: Indices) -> Indices:
    near = np.flatnonzero(np.isin(grid.corners, facets).any(axis=1))
    local = reference.entities(grid.cell_type, grid.dim - 1)
    sides = grid.corners[near][:, local].reshape(-1, len(local[0]))
    found = np.flatnonzero(reference.found_among(sides, facets))
    if len(found):  # An inner facet is found from both its sides.
        found = found[np.unique(reference.vertex_set_labels(sides[found]), return_index=True)[1]]
    cell, side = np.divmod(found, len(local))
    return nodes[near[cell, None, None], patterns[side]].reshape(-1, len(local[0]))
