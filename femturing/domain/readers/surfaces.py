"""STL, OBJ, OFF and PLY surfaces."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from femturing.core.errors import InputError
from femturing.domain.blocks import RawMesh
from femturing.domain.readers import _content as content
from femturing.domain.readers._meshes import (
    blocks_of,
    chosen_labels,
    labelled,
    mesh_format,
    polygon_blocks,
)

_OFF_SIGNATURE = rb"\s*(?:#[^\n]*\s+)*+(?:ST)?C?N?OFF(?![A-Za-z])"
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_STL_HEADER_BYTES = 80
_PLY_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2",
    "int": "i4", "uint": "u4", "float": "f4", "double": "f8",
}  # fmt: skip
_COLOUR = re.compile("red|green|blue|alpha|flags")


def _is_text_stl(head: bytes) -> bool:
    return b"\0" not in head and re.match(rb"(?i)\s*solid\b", head) is not None


def is_stl(path: Path, head: bytes) -> bool:
    """Binary STL has no signature, so its length must fit or its name must say so."""
    facets = int.from_bytes(head[_STL_HEADER_BYTES : _STL_HEADER_BYTES + 4], "little")
    length = _STL_HEADER_BYTES + 4 + facets * _STL_FACET.itemsize
    named = ".stl" in map(str.lower, path.suffixes[-2:])
    if b"\0" not in head or head.startswith((b"\x89PNG", b"\xff\xd8")):
        return _is_text_stl(head)
    return named or len(content.load(path)) == length


def read_stl(path: Path, data: bytes) -> RawMesh:
    if _is_text_stl(data):
        corners, labels = _text_stl(data)
    else:
        cursor = content.Cursor(data, _STL_HEADER_BYTES)
        facets = cursor.binary(cursor.integer("<u4"), _STL_FACET)
        if len(data[cursor.at :].strip(b"\0 \n")) >= _STL_FACET.itemsize:
            raise content.overlong("triangles")
        corners, labels = facets["corners"].reshape(-1, 3).astype(np.float64), None
    # STL has no node numbers, so joining equal corners is no repair.
    points, nodes = np.unique(corners + 0.0, axis=0, return_inverse=True)
    return points, labelled("triangle", nodes.reshape(-1, 3), labels)


def _text_stl(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    if not re.match(rb"(?i)\s*end ?solid", data.rstrip().rpartition(b"\n")[2]):
        raise InputError("It is cut short: it does not end with endsolid.")
    parts = re.split(rb"(?im)^[ \t]*solid\b(.*)", data)
    corners, labels = [], []
    for name, solid in zip(parts[1::2], parts[2::2], strict=True):
        solid = solid.lower()
        facets = solid.partition(b"endsolid")[0]
        found = re.findall(rb"(?<!\S)vertex\s+(\S+)\s+(\S+)\s+(\S+)", facets)
        if len(found) != 3 * solid.count(b"endfacet"):
            raise InputError("It is damaged: a facet does not have three vertices.")
        corners += [word for corner in found for word in corner]
        labels += [name.strip().decode(errors="surrogateescape")] * (len(found) // 3)
    return content.floats(corners).reshape(-1, 3), np.array(labels)


def is_obj(path: Path, head: bytes) -> bool:
    start = rb"\s*(?:(?:#|mtllib|usemtl|v[tnp]\s|[ogs]\b)[^\n]*\s+)*+v[ \t]+[-+.\d]"
    if path.suffix.lower() == ".obj":  # which may begin with statements that are not known here
        return re.search(rb"(?m)^[ \t]*v\s", head) is not None
    return re.match(start, head) is not None


def read_obj(path: Path, data: bytes) -> RawMesh:
    vertices: list[list[bytes]] = []
    faces, segments, face_groups, segment_groups = [], [], [], []
    current = {b"o": "", b"g": "", b"usemtl": ""}
    groups: dict[tuple[str, ...], int] = {(): 0}
    group = 0
    for key, *words in content.rows_of(data.replace(b"\\\n", b" ")):
        if key == b"v":
            vertices.append(words[:3])
        elif key in (b"f", b"l"):
            numbers = [int(word.partition(b"/")[0]) for word in words]
            nodes = [n + len(vertices) if n < 0 else n - 1 for n in numbers]
            if key == b"f":
                faces.append(nodes)
                face_groups.append(group)
            else:
                segments += [nodes[i : i + 2] for i in range(len(nodes) - 1)]
                segment_groups += [group] * (len(nodes) - 1)
        elif key in current:
            current[key] = b" ".join(words).decode(errors="surrogateescape")
            names = {current[b"o"], current[b"usemtl"], *current[b"g"].split()} - {""}
            group = groups.setdefault(tuple(sorted(names)), len(groups))
        elif key in (b"surf", b"curv"):
            raise InputError("It has free-form geometry. Export it as a polygon mesh.")
    points = content.floats(vertices)
    blocks = polygon_blocks(faces, points, np.array(face_groups))
    if segments:
        blocks += blocks_of("interval", np.array(segments), points, np.array(segment_groups))
    content.doubt_open_end(data, path)
    names_of = list(groups)
    return points, [block._replace(names=names_of[int(block.names[0])]) for block in blocks]


def read_off(path: Path, data: bytes) -> RawMesh:
    rows = content.rows_of(content.uncommented(data).partition(b"OFF")[2])
    if rows[0] == [b"BINARY"]:
        raise InputError("Binary OFF is not supported. Save it as text.")
    nodes, count = int(rows[0][0]), int(rows[0][1])
    if len(rows) < 1 + nodes + count:
        raise content.cut_short()
    if len(rows) > 1 + nodes + count + int([*rows[0], b"0"][2]):
        raise content.overlong("lines")
    points = content.floats([row[:3] for row in rows[1 : 1 + nodes]])
    faces = []
    for size, *words in rows[1 + nodes : 1 + nodes + count]:
        if len(words) < int(size):
            raise content.cut_short()
        faces.append(content.whole(content.floats(words[: int(size)])))  # a colour may follow
    content.doubt_open_end(data, path)
    return points, polygon_blocks(faces, points)


def read_ply(path: Path, data: bytes) -> RawMesh:
    end = re.search(rb"(?m)^end_header *\r?\n", data)
    if end is None:
        raise InputError("It is cut short: it lacks end_header.")
    elements: list[tuple[str, int, dict[str, list[str]]]] = []  # name, count, properties' types
    encoding = "ascii"
    for line in data[: end.start()].decode(errors="replace").splitlines():
        match line.split():
            case ["format", word, *_]:
                encoding = word
            case ["element", name, size]:
                elements.append((name, int(size), {}))
            case ["property", "list", *types, name] | ["property", *types, name]:
                elements[-1][2][name] = [_PLY_TYPES.get(kind, kind) for kind in types]
    body, order = data[end.end() :], ">" if "big" in encoding else "<"
    is_text = encoding == "ascii"
    cursor = content.Cursor(content.floats(body.split()).tobytes() if is_text else body)
    found = {}
    for name, count, properties in elements:
        stored = {
            key: [np.dtype("f8" if is_text else order + np.dtype(k).str[1:]) for k in kinds]
            for key, kinds in properties.items()
        }
        found[name] = _ply_columns(cursor, count, stored) if count and stored else {}
    if is_text:
        if cursor.at < len(cursor.data):
            raise content.overlong("numbers")
        content.doubt_open_end(data, path)
    if not found.get("face"):
        raise InputError("It holds no faces. A point cloud must be meshed first.")
    points = np.column_stack([found["vertex"][a] for a in "xyz" if a in found["vertex"]])
    points = points.astype(np.float64)
    faces = found["face"]
    declared = next(properties for name, _, properties in elements if name == "face")
    scalars = {
        key: np.array(faces[key], dtype=kinds[0])
        for key, kinds in declared.items()
        if len(kinds) == 1 and not _COLOUR.search(key)
    }
    nodes = faces["vertex_indices" if "vertex_indices" in faces else "vertex_index"]
    return points, polygon_blocks(nodes, points, chosen_labels(scalars))


def _ply_columns(
    cursor: content.Cursor, count: int, types: dict[str, list[np.dtype]]
) -> dict[str, Any]:
    start = cursor.at
    first = _ply_record(cursor, types)
    fields: list[Any] = []
    lists = [key for key, kinds in types.items() if len(kinds) == 2]
    for key, kinds in types.items():
        if key in lists:
            fields.append((f"{key} length", kinds[0]))
        fields.append((key, kinds[-1], np.shape(first[key])))
    # Where all records are as long as the first, they can be read at once.
    if start + count * (cursor.at - start) <= len(cursor.data):
        cursor.at = start
        table = cursor.binary(count, np.dtype(fields))
        if all((table[f"{key} length"] == len(first[key])).all() for key in lists):
            return {key: table[key] for key in types}
    if not lists:
        raise content.cut_short()
    cursor.at = start
    records = [_ply_record(cursor, types) for _ in range(count)]
    return {key: [record[key] for record in records] for key in types}


def _ply_record(cursor: content.Cursor, types: dict[str, list[np.dtype]]) -> dict[str, Any]:
    record = {}
    for key, kinds in types.items():
        value = cursor.binary(1, kinds[0])[0]
        record[key] = cursor.binary(int(value), kinds[1]) if len(kinds) == 2 else value
    return record


FORMATS = (
    mesh_format("PLY", rb"(?i)\s*ply\s", read_ply, priority=70, weld="all"),
    mesh_format("OFF", _OFF_SIGNATURE, read_off, priority=80, weld="all"),
    mesh_format("OBJ", is_obj, read_obj, priority=90, weld="all"),
    mesh_format("STL", is_stl, read_stl, priority=100, weld="all"),
)
