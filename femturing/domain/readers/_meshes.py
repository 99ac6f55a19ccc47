"""What the readers of meshes share: their Format, and Blocks from cells in VTK's node order.

meshio is not used: on a cut file its readers may loop, exit or give a part of the mesh.
"""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.core.text import warn_of_guess, with_strays_guessed
from femturing.domain import cells as reference
from femturing.domain.blocks import SEPARATOR, VTK_CORNERS, Block, RawMesh, stored_names
from femturing.domain.cells import Indices
from femturing.domain.mesh_data import MeshData
from femturing.domain.readers import HEAD_BYTES, Format
from femturing.domain.readers._content import cut_short, load, whole
from femturing.domain.repair import Welding, repair
from femturing.domain.sizing import Sizing

_VTK_CODES = {
    "points": (1, 2),
    "interval": (3, 21, 35, 68),
    "polyline": (4,),
    "triangle": (5, 22, 34, 69),
    "strip": (6,),
    "polygon": (7,),
    "pixel": (8,),
    "quadrilateral": (9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "voxel": (11,),
    "hexahedron": (12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_VTK_KINDS = {code: kind for kind, codes in _VTK_CODES.items() for code in codes}
POLYDATA_CODES = {"verts": 2, "lines": 4, "polys": 7, "strips": 6}  # in the order of cell data
_LABEL_NAME = re.compile(r"physical|ref$|region|domain|material|label|marker|tag|entity", re.I)
_BOOKKEEPING = re.compile(r"^vtk|geometrical|partition|rank|global|original", re.I)
_MOST_LABELS = 1000  # an array with more values is a field or a numbering


def mesh_format(
    name: str,
    signature: bytes | Callable[[Path, bytes], bool],
    parse: Callable[[Path, bytes], RawMesh],
    *,
    priority: int,
    weld: Welding = "seams",
) -> Format:
    """A format whose `parse` turns a file's bytes into points and blocks, which are then repaired.

    `signature` is a pattern for the start of the file, or a test of it. Both get the content
    unzipped and with plain line ends.
    """

    def recognises(path: Path, _: bytes) -> bool:
        head = load(path, HEAD_BYTES)
        return signature(path, head) if callable(signature) else bool(re.match(signature, head))

    def read(path: Path, _: Sizing) -> MeshData:
        try:
            with np.errstate(all="ignore"):
                points, blocks = parse(path, load(path))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, OverflowError, SyntaxError) as error:
            cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
            raise InputError(f"As {name} it is cut short or damaged: {cause}.") from None
        # Readers leave the bytes of a name that is not UTF-8 escaped, or in XML replaced.
        names = {name: with_strays_guessed(name) for block in blocks for name in block.names}
        guessed = (new for old, new in names.items() if new != old or "\ufffd" in new)
        warn_of_guess(path.name, guessed)
        blocks = [block._replace(names=tuple(names[n] for n in block.names)) for block in blocks]
        return repair(points, blocks, path.name, weld)

    return Format(name, recognises, read, priority, is_meshed=True)


def labelled(cell_type: str, cells: Indices, labels: Any = None, order: int = 1) -> list[Block]:
    """One block for each label, of cells that are in DOLFINx's node order already."""
    if labels is None:
        return [Block(cell_type, cells, (), order)]
    by_label = np.argsort(labels, kind="stable")
    names, starts = np.unique(labels[by_label], return_index=True)
    return [
        Block(cell_type, cells[rows], tuple(filter(None, str(name).split(SEPARATOR))), order)
        for name, rows in zip(names, np.split(by_label, starts)[1:], strict=True)
    ]


def references(column: NDArray[Any]) -> Indices | None:
    """A column that the format demands, in which zeros throughout mean no labels."""
    return whole(column) if column.any() else None


def blocks_of(kind: str, cells: Indices, points: Floats, labels: Any = None) -> list[Block]:
    """Cells of one kind and width, which is a cell type or another key of _VTK_CODES."""
    width = cells.shape[1]
    if kind in ("pixel", "voxel"):
        if width != (4 if kind == "pixel" else 8):
            raise InputError(f"It is cut short or damaged: a {kind} has {width} node(s).")
        return labelled("quadrilateral" if kind == "pixel" else "hexahedron", cells, labels)
    if kind in ("points", "polyline", "strip"):
        size = ("points", "polyline", "strip").index(kind) + 1
        runs = np.lib.stride_tricks.sliding_window_view(cells, size, axis=1)
        labels = None if labels is None else labels.repeat(runs.shape[1])
        return labelled(reference.SIMPLICES[size - 1], runs.reshape(-1, size), labels)
    if kind == "polygon" and width > 4:
        blocks = labelled("triangle", cells, labels)
        return [block._replace(cells=_cut(block.cells, points)) for block in blocks]
    if kind == "polygon":
        kind = "quadrilateral" if width == 4 else "triangle"
    corners = reference.corner_count(kind)
    if width < corners:
        raise InputError(f"It is cut short or damaged: a {kind} has only {width} node(s).")
    if width == corners:
        return labelled(kind, cells[:, VTK_CORNERS.get(kind, slice(None))], labels)
    for order in range(2, 7) if kind in reference.CELL_TYPES else ():  # of curved cells
        if reference.geometry_element(kind, order).dim == width:
            return labelled(kind, cells[:, perm_vtk(CellType[kind], width)], labels, order)
    return labelled(kind, cells[:, VTK_CORNERS.get(kind, slice(corners))], labels, 2)  # incomplete


def vtk_blocks(
    codes: Indices, sizes: Indices, nodes: Indices, points: Floats, labels: Any = None
) -> list[Block]:
    """Cells of VTK's type `codes`, whose `sizes` nodes follow one another in `nodes`."""
    if len(codes) != len(sizes) or sizes.sum() != len(nodes) or (sizes < 0).any():
        raise cut_short()
    if labels is not None and len(labels) != len(codes):
        raise cut_short()
    starts, blocks = np.cumsum(sizes) - sizes, []
    for code in np.unique(codes[codes != 0]):
        if code not in _VTK_KINDS:
            raise InputError(f"It has cells of VTK type {code}, which are not supported.")
        for size in np.unique(sizes[codes == code]):
            rows = np.flatnonzero((codes == code) & (sizes == size))
            cells = nodes[starts[rows, None] + np.arange(size)]
            names = None if labels is None else labels[rows]
            blocks += blocks_of(_VTK_KINDS[code], cells, points, names)
    return blocks


def polygon_blocks(faces: list[Any], points: Floats, labels: Any = None) -> list[Block]:
    sizes = np.array([len(face) for face in faces], dtype=np.int64)
    nodes = whole(np.array([node for face in faces for node in face]))
    return vtk_blocks(np.full(len(faces), POLYDATA_CODES["polys"]), sizes, nodes, points, labels)


def chosen_labels(arrays: Mapping[str, NDArray[Any]]) -> Indices | None:
    """Of the arrays with a number for each cell, the one that is most like labels."""
    if (names := stored_names(arrays)) is not None:
        return names
    for name in sorted(arrays, key=lambda name: not _LABEL_NAME.search(name)):
        values = arrays[name].ravel()
        integers = values.dtype.kind in "iu" or (
            _LABEL_NAME.search(name) and (values == np.rint(values)).all()
        )
        if integers and not _BOOKKEEPING.search(name) and len(np.unique(values)) <= _MOST_LABELS:
            return references(values)
    return None


def _cut(polygons: Indices, points: Floats) -> Indices:
    """Triangles that fill each polygon, concave or not."""
    import shapely

    if polygons.min() < 0 or polygons.max() >= len(points):
        raise InputError("It has cells that refer to missing nodes.")
    triangles = []
    for polygon in polygons:
        ring = points[polygon] - points[polygon].mean(axis=0)
        flat = ring @ np.linalg.svd(ring, full_matrices=False)[2][:2].T
        shape = shapely.make_valid(shapely.Polygon(flat))
        node_at = dict(zip(map(tuple, flat), polygon, strict=True))
        corners = shapely.get_coordinates(shapely.constrained_delaunay_triangles(shape))
        if any(tuple(corner) not in node_at for corner in corners):
            raise InputError(f"The face at {points[polygon[0]].tolist()} crosses itself.")
        found = [node_at[tuple(corner)] for corner in corners] or [polygon[0]] * 4
        triangles.append(np.reshape(found, (-1, 4))[:, :3])
    return np.concatenate(triangles)
