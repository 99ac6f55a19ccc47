"""Uniform (red) refinement: halve every edge, and keep the shape and the names.

A tetrahedron's core is cut along its shortest diagonal, which bounds the loss of quality (Zhang
1995, Houston Journal of Mathematics 21).
"""

import itertools
import numbers
from dataclasses import replace

import basix
import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.domain import cells as reference
from femturing.domain.cells import Indices
from femturing.domain.curved import lattice_nodes
from femturing.domain.distributed import Domain, remeshed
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
_ROUNDING = 1e-9  # relative


def check_levels(levels: int) -> None:
    if isinstance(levels, bool) or not isinstance(levels, numbers.Integral) or levels < 0:
        raise InputError(f"The number of refinements must be 0, 1, 2, ..., not {levels!r}.")


def refined_domain(domain: Domain, levels: int) -> Domain:
    """The domain with every edge halved `levels` times. Collective."""
    check_levels(levels)
    if not levels:
        return domain
    return remeshed(domain, lambda mesh: refined(mesh, levels), domain.description)


def refined(mesh: MeshData, levels: int = 1) -> MeshData:
    """Refine `levels` times, unless the result would not fit in memory."""
    check_levels(levels)
    # A cell with many nodes takes more room than the simplex that `most_cells` counts.
    room = most_cells() * (mesh.dim + 1) // mesh.cells.shape[1]
    allowed = max(0, (room // len(mesh.cells)).bit_length() - 1) // mesh.dim
    if levels > allowed:
        raise InputError(
            f"Refining this mesh {levels} times would multiply its {len(mesh.cells):,} cells by "
            f"{2**mesh.dim}^{levels}, but this machine's {memory_bytes() / 1e9:.0f} GB of memory "
            f"hold at most {room:.2g}. Refine at most {allowed} times."
        )
    for _ in range(levels):
        mesh = replace(_halved(mesh), meshed_size=None)
    return mesh


def _halved(mesh: MeshData) -> MeshData:
    fine = np.asarray(reference.geometry_element(mesh.cell_type, 2 * mesh.order).points)
    nodes, points = lattice_nodes(mesh, 2 * mesh.order)
    patterns = _patterns(mesh, fine)
    choice = _shortest_diagonals(mesh) if len(patterns) > 1 else np.zeros(len(nodes), dtype=int)
    count = 2**mesh.dim
    cells = np.empty((len(nodes), *patterns[0].shape), dtype=np.int64)
    for index, pattern in enumerate(patterns):
        cells[choice == index] = nodes[choice == index][:, pattern]
    regions = {
        name: (count * members[:, None] + np.arange(count)).ravel()
        for name, members in mesh.regions.items()
    }
    sides = _facet_patterns(mesh, fine, patterns[0])
    boundaries = {
        name: _child_facets(mesh, facets, nodes, sides) for name, facets in mesh.boundaries.items()
    }
    cells = cells.reshape(-1, mesh.cells.shape[1])
    return replace(mesh, points=points, cells=cells, regions=regions, boundaries=boundaries)


def _basis(mesh: MeshData, order: int, places: Floats) -> Floats:
    return reference.basis(mesh.cell_type, order, places)[0]


def _patterns(mesh: MeshData, fine: Floats) -> list[Indices]:
    """For each way to split a cell, its children's nodes as rows of `fine`."""
    corners = np.asarray(basix.geometry(basix.CellType[mesh.cell_type]))
    if mesh.cell_type in _CHILDREN:
        children = _CHILDREN[mesh.cell_type].split(",")
        pairs = np.array([[list(map(int, pair)) for pair in child.split()] for child in children])
        orders = _DIAGONALS if mesh.dim == 3 else [np.arange(3)]
        splits = [corners[order][pairs].mean(axis=2) for order in orders]
    else:
        splits = [(corners[:, None] + corners) / 2]
    own = np.asarray(reference.geometry_element(mesh.cell_type, mesh.order).points)
    places = [_basis(mesh, 1, own) @ split for split in splits]
    return [np.linalg.norm(each[:, :, None] - fine, axis=3).argmin(axis=2) for each in places]


def _shortest_diagonals(mesh: MeshData) -> Indices:
    x = mesh.points[mesh.corners]
    lengths = [np.linalg.norm([1, -1, 1, -1] @ x[:, order], axis=1) for order in _DIAGONALS]
    # A tie goes to the first, which turns a lattice into a lattice.
    return np.asarray(np.argmin(np.transpose(lengths) * [1 - _ROUNDING, 1, 1 + _ROUNDING], axis=1))


def _facet_patterns(mesh: MeshData, fine: Floats, children: Indices) -> Indices:
    """For each facet of a cell, the children's facets that lie in it, as rows of `fine`."""
    facets = reference.entities(mesh.cell_type, mesh.dim - 1)
    pieces = np.array([child[facet] for child, facet in itertools.product(children, facets)])
    weights = _basis(mesh, 1, fine)
    inside = [weights[:, facet].sum(axis=1) > 1 - _ROUNDING for facet in facets]
    return np.array([pieces[within[pieces].all(axis=1)] for within in inside])


def _child_facets(mesh: MeshData, facets: Indices, nodes: Indices, patterns: Indices) -> Indices:
    near = np.flatnonzero(np.isin(mesh.corners, facets).any(axis=1))
    sides = reference.entity_rows(mesh.corners[near], mesh.cell_type, mesh.dim - 1)
    found = np.flatnonzero(reference.found_among(sides, facets))
    found = found[reference.distinct(sides[found])]  # An inner facet is found from both its sides.
    cell, side = np.divmod(found, len(patterns))
    return nodes[near[cell, None, None], patterns[side]].reshape(-1, sides.shape[1])
