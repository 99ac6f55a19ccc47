"""Cells as a file lists them, with their names, and how to cut a mixture into simplices."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.domain import cells as reference
from femturing.domain.cells import Indices

type RawMesh = tuple[Floats, list[Block]]
"""The points and cells that a reader found, before `repair`."""

# VTK's and Gmsh's vertex numbers in DOLFINx's order, where the orders differ.
VTK_CORNERS = {
    "quadrilateral": [0, 1, 3, 2],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
    "pyramid": [0, 1, 3, 2, 4],
}
SEPARATOR = "\x1f"  # between the names of one cell


class Block(NamedTuple):
    """Cells of one kind, in DOLFINx's node order, that share their group names.

    Any Basix cell type will do, points, prisms and pyramids included.
    """

    cell_type: str
    cells: Indices
    names: tuple[str, ...] = ()
    order: int = 1

    @property
    def dim(self) -> int:
        return reference.dimension(self.cell_type)

    @property
    def corners(self) -> Indices:
        return self.cells[:, : reference.corner_count(self.cell_type)]

    def straightened(self) -> "Block":
        return self._replace(cells=self.corners, order=1)

    def is_complete(self) -> bool:
        """Whether the cells have every Lagrange node, which 8-node quadrilaterals do not."""
        return self.cells.shape[1] == reference.geometry_element(self.cell_type, self.order).dim


def count_misshapen(block: Block, points: Floats) -> int:
    """How many quadrilaterals or hexahedra are no one-to-one image of a square or a cube."""
    corners = block.corners
    if block.cell_type == "hexahedron":
        return int(np.count_nonzero((np.diff(np.sort(corners, axis=1)) == 0).any(axis=1)))
    if block.cell_type != "quadrilateral" or block.order > 1:
        return 0
    ring = reference.in_space(points)[reference.rings(corners)]
    sides = np.roll(ring, -1, axis=1) - ring
    turns = np.cross(sides, np.roll(sides, -1, axis=1))
    agreement = np.einsum("cij,ckj->cik", turns, turns)
    crossed = (agreement[:, 0, 2] < 0) & (agreement[:, 1, 3] < 0)
    if np.ptp(ring, axis=(0, 1)).min() == 0 and crossed.any():
        raise InputError(f"The quadrilateral at {ring[crossed][0, 0].tolist()} crosses itself.")
    concave = (agreement[:, [0, 1], [2, 3]] <= 0).any(axis=1)
    return int(np.count_nonzero(concave & turns.any(axis=(1, 2))))


def as_simplices(block: Block, points: Floats, mesh_dim: int) -> Block:
    """Cut straight cells of a mesh, or of its boundary, so that neighbours still match."""
    if block.cell_type in reference.SIMPLICES:
        return block
    if block.dim == 3:
        cells = _tetrahedra(block)
    elif mesh_dim == 3:
        cells = _halve_at_lowest_vertex(block.cells)
    else:
        cells = _halve_well(block.cells, points)
    return Block(reference.SIMPLICES[block.dim], cells, block.names)


def _halve(quadrilaterals: Indices, from_first: np.ndarray) -> Indices:
    """Two triangles for each quadrilateral, cut from vertex 0 to 3 or else from 1 to 2."""
    one, other = quadrilaterals[:, [0, 1, 3, 0, 3, 2]], quadrilaterals[:, [0, 1, 2, 1, 3, 2]]
    return np.where(from_first[:, None], one, other).reshape(-1, 3)


def _halve_at_lowest_vertex(quadrilaterals: Indices) -> Indices:
    return _halve(quadrilaterals, np.isin(quadrilaterals.argmin(axis=1), (0, 3)))


def _halve_well(quadrilaterals: Indices, points: Floats) -> Indices:
    """Cut along the shorter diagonal, unless it lies outside a concave cell."""
    a, b, c, d = reference.in_space(points)[quadrilaterals.T]
    first_inside = (np.cross(b - a, d - a) * np.cross(d - a, c - a)).sum(axis=1) > 0
    other_inside = (np.cross(b - a, c - a) * np.cross(d - b, c - b)).sum(axis=1) > 0
    shorter = np.linalg.norm(d - a, axis=1) <= np.linalg.norm(c - b, axis=1)
    return _halve(quadrilaterals, first_inside & (shorter | ~other_inside))


def _tetrahedra(block: Block) -> Indices:
    """Join each cell's lowest-numbered vertex to the faces that do not hold it.

    Neighbours then cut a shared face alike (Dompierre, Labbé, Vallet and Camarero 1999).
    """
    apex = block.cells.min(axis=1)
    pieces = []
    for face in reference.entities(block.cell_type, 2):
        opposite = block.cells[:, face].min(axis=1) > apex
        bases, tips = block.cells[opposite][:, face], apex[opposite]
        if len(face) == 4:
            bases, tips = _halve_at_lowest_vertex(bases), tips.repeat(2)
        pieces.append(np.column_stack([tips, bases]))
    return np.concatenate(pieces)


def name_arrays(blocks: Sequence[Block]) -> dict[str, list[NDArray[np.int32]]]:
    """Names as VTU and XDMF hold them: an array of zeros and ones for each, as "region:refuge"."""
    top, arrays = max(block.dim for block in blocks), {}
    for dim, name in dict.fromkeys((block.dim, name) for block in blocks for name in block.names):
        # Escaped as in a URL: meshio writes names into XML as they are.
        title = f"{'region' if dim == top else 'boundary'}:{quote(name, safe=' ')}"
        arrays[title] = [
            np.full(len(block.cells), block.dim == dim and name in block.names, dtype=np.int32)
            for block in blocks
        ]
    return arrays


def stored_names(arrays: Mapping[str, NDArray[Any]]) -> NDArray[Any] | None:
    """Each cell's names, joined by SEPARATOR, or None if no array is of this kind."""
    labels = None
    for title, values in arrays.items():
        kind, _, name = title.partition(":")
        if kind in ("region", "boundary") and name and np.isin(values, (0, 1)).all():
            labels = np.full(values.size, "", dtype=object) if labels is None else labels
            labels[values.ravel() == 1] += unquote(name) + SEPARATOR
    return labels
