"""XDMF, with its numbers inline, in HDF5 or in raw files."""

import os
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn
from femturing.domain import cells as reference
from femturing.domain.blocks import Block, RawMesh
from femturing.domain.cells import Indices
from femturing.domain.readers._content import Cursor, child, floats, parse_xml, whole, xml_signature
from femturing.domain.readers._meshes import chosen_labels, mesh_format, vtk_blocks

# For each topology: its code in a mixed list, VTK's code, and its nodes (0: the file says).
_TOPOLOGIES = {
    "polyvertex": (1, 2, 0), "polyline": (2, 4, 0), "polygon": (3, 7, 0), "triangle": (4, 5, 3),
    "quadrilateral": (5, 9, 4), "tetrahedron": (6, 10, 4), "pyramid": (7, 14, 5),
    "wedge": (8, 13, 6), "hexahedron": (9, 12, 8), "edge_3": (34, 21, 3),
    "quadrilateral_9": (35, 28, 9), "triangle_6": (36, 22, 6), "quadrilateral_8": (37, 23, 8),
    "tetrahedron_10": (38, 24, 10), "pyramid_13": (39, 27, 13), "wedge_15": (40, 26, 15),
    "wedge_18": (41, 32, 18), "hexahedron_20": (48, 25, 20), "hexahedron_27": (50, 29, 27),
}  # fmt: skip
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}


def read_xdmf(path: Path, data: bytes) -> RawMesh:
    root = parse_xml(data)
    for series in root.findall(".//Grid[@CollectionType='Temporal']"):
        series[:] = series.findall("Grid")[:1]
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if not meshes:
        raise InputError("It holds no mesh: no <Grid> has a topology and a geometry.")
    pieces = [g for g in root.findall(".//Grid[@CollectionType='Spatial']//Grid") if g in meshes]
    first = _points(path, root, meshes[0])
    points, blocks = first, _blocks(path, root, meshes[0], first)
    for grid in grids:
        if grid is meshes[0]:
            continue
        own = _points(path, root, grid) if grid in meshes else first
        if np.array_equal(own, first):  # DOLFINx's mesh tags
            blocks = _with_tags(blocks, _blocks(path, root, grid, first), grid.get("Name", ""))
        elif grid in pieces:
            more = _blocks(path, root, grid, own)
            blocks += [block._replace(cells=block.cells + len(points)) for block in more]
            points = np.concatenate([points, own])
        else:
            warn(f"{path.name}: left out the grid {grid.get('Name')!r}, which is another mesh.")
    return points, _with_group_names(root, blocks)


def _with_group_names(root: Element, blocks: list[Block]) -> list[Block]:
    """meshio keeps the names of Gmsh's groups in a table of its own."""
    names = {
        (int(entry.attrib["dim"]), entry.text): entry.attrib["key"]
        for table in root.iter("Information")
        if (text := (table.text or "").strip()).startswith("<main>")
        for entry in parse_xml(text.encode())
    }
    return [b._replace(names=tuple(names.get((b.dim, n), n) for n in b.names)) for b in blocks]


def _with_tags(blocks: list[Block], tags: list[Block], title: str) -> list[Block]:
    taken = {(block.dim, name) for block in blocks for name in block.names}
    if any((tag.dim, name) in taken for tag in tags for name in tag.names):
        tags = [tag._replace(names=tuple(f"{title}_{n}" for n in tag.names)) for tag in tags]
    for tag in tags:
        blocks = [
            block._replace(cells=block.cells[~reference.found_among(block.cells, tag.cells)])
            if not block.names and (block.cell_type, block.order) == (tag.cell_type, tag.order)
            else block
            for block in blocks
        ]
    return blocks + tags


def _points(path: Path, root: Element, grid: Element) -> Floats:
    geometry = child(grid, "Geometry")
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    arrays = [_array(path, root, item).astype(float) for item in geometry.findall("DataItem")]
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([array.ravel() for array in arrays])
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"Its geometry of type {kind} is not supported.")
    return arrays[0].reshape(-1, len(kind))


def _blocks(path: Path, root: Element, grid: Element, points: Floats) -> list[Block]:
    topology = child(grid, "Topology")
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    kind = re.sub(r"^[a-z]+", lambda word: _SHORT.get(word[0], word[0]), kind)
    if kind != "mixed" and kind not in _TOPOLOGIES:
        raise InputError(f"Its topology of type {kind} is not supported.")
    table = whole(_array(path, root, child(topology, "DataItem")))
    if kind == "mixed":
        codes, sizes, nodes = _mixed(table.ravel().tolist())
    else:
        _, code, width = _TOPOLOGIES[kind]
        table = table.reshape(-1, width or int(topology.get("NodesPerElement") or table.shape[-1]))
        codes, sizes = np.full(len(table), code), np.full(len(table), table.shape[1])
        nodes = table.ravel()
    arrays = {
        attribute.get("Name", ""): _array(path, root, child(attribute, "DataItem"))
        for attribute in grid.findall("Attribute[@Center='Cell']")
    }
    labels = chosen_labels({name: a for name, a in arrays.items() if a.size == len(codes)})
    return vtk_blocks(codes, sizes, nodes - int(topology.get("BaseOffset", 0)), points, labels)


def _mixed(stream: list[int]) -> tuple[Indices, Indices, Indices]:
    known = {mixed: (code, width) for mixed, code, width in _TOPOLOGIES.values()}
    codes, sizes, nodes, at = [], [], [], 0
    while at < len(stream):
        code, width = known[stream[at]]
        if not width:
            at += 1
            width = abs(stream[at])
        codes.append(code)
        sizes.append(width)
        nodes += stream[at + 1 : at + 1 + width]
        at += 1 + width
    return np.array(codes), np.array(sizes), np.array(nodes)


def _array(path: Path, root: Element, item: Element) -> np.ndarray:
    if target := item.get("Reference"):
        target = (item.text or "").strip() if target == "XML" else target
        item = child(root, "." + target.removeprefix("/Xdmf"))
    shape = [int(size) for size in item.get("Dimensions", "-1").split()]
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    kind = item.get("NumberType", item.get("DataType", "Float"))[0].lower().replace("c", "i")
    if storage == "XML":
        values = floats(text.encode().split())
        return (values if kind == "f" else whole(values)).reshape(shape)
    name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
    file = next(filter(os.path.isfile, (path.parent / name, path.with_name(Path(name).name))), None)
    if file is None:
        raise InputError(f"Its numbers are in {name}, which is missing.")
    if storage != "HDF":
        order = ">" if item.get("Endian") == "Big" else "<"
        cursor = Cursor(file.read_bytes(), int(item.get("Seek", 0)))
        dtype = f"{order}{kind}{item.get('Precision', 4)}"
        return cursor.binary(int(np.prod(shape)), dtype).reshape(shape)
    import h5py

    try:
        with h5py.File(file, "r", locking=False) as store:
            return np.asarray(store[dataset]).reshape(shape)
    except (OSError, KeyError, RuntimeError):
        raise InputError(f"{name} is cut short or damaged, or lacks {dataset}.") from None


FORMATS = (mesh_format("XDMF", xml_signature("Xdmf"), read_xdmf, priority=20),)
