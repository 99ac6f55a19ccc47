"""STL, OBJ and OFF surfaces."""

import re
from pathlib import Path

import numpy as np

from femturing.core.errors import InputError
from femturing.domain.blocks import RawMesh
from femturing.domain.readers._content import (
    Cursor,
    cut_short,
    doubt_open_end,
    floats,
    load,
    overlong,
    rows_of,
    uncommented,
    whole,
)
from femturing.domain.readers._meshes import blocks_of, labelled, mesh_format, polygon_blocks

_OFF_SIGNATURE = rb"\s*(?:#[^\n]*\s+)*+(?:ST)?C?N?OFF(?![A-Za-z])"
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_STL_HEADER_BYTES = 80


def _is_text_stl(head: bytes) -> bool:
    return b"\0" not in head and re.match(rb"(?i)\s*solid\b", head) is not None


def is_stl(path: Path, head: bytes) -> bool:
    """Binary STL has no signature, so its length must fit or its name must say so."""
    facets = int.from_bytes(head[_STL_HEADER_BYTES : _STL_HEADER_BYTES + 4], "little")
    length = _STL_HEADER_BYTES + 4 + facets * _STL_FACET.itemsize
    named = ".stl" in map(str.lower, path.suffixes[-2:])
    if b"\0" not in head or head.startswith((b"\x89PNG", b"\xff\xd8")):
        return _is_text_stl(head)
    return named or len(load(path)) == length


def read_stl(path: Path, data: bytes) -> RawMesh:
    corners, labels = _text_stl(data) if _is_text_stl(data) else (_binary_stl(data), None)
    # STL has no node numbers, so joining equal corners is no repair.
    points, nodes = np.unique(corners + 0.0, axis=0, return_inverse=True)
    return points, labelled("triangle", nodes.reshape(-1, 3), labels)


def _binary_stl(data: bytes) -> np.ndarray:
    cursor = Cursor(data, _STL_HEADER_BYTES)
    facets = cursor.binary(int(cursor.binary(1, "<u4")[0]), _STL_FACET)
    if len(data[cursor.at :].strip(b"\0 \n")) >= _STL_FACET.itemsize:
        raise overlong("triangles")
    return facets["corners"].reshape(-1, 3).astype(np.float64)


def _text_stl(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    if not re.match(rb"(?i)\s*end ?solid", data.rstrip().rpartition(b"\n")[2]):
        raise InputError("It is cut short: it does not end with endsolid.")
    parts = re.split(rb"(?im)^[ \t]*solid\b(.*)", data)
    corners, labels = [], []
    for name, solid in zip(parts[1::2], parts[2::2], strict=True):
        solid = solid.lower()
        found = re.findall(
            rb"(?<!\S)vertex\s+(\S+)\s+(\S+)\s+(\S+)", solid.partition(b"endsolid")[0]
        )
        if len(found) != 3 * solid.count(b"endfacet"):
            raise InputError("It is damaged: a facet does not have three vertices.")
        corners += [word for corner in found for word in corner]
        labels += [name.strip().decode(errors="surrogateescape")] * (len(found) // 3)
    return floats(corners).reshape(-1, 3), np.array(labels)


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
    for key, *words in rows_of(data.replace(b"\\\n", b" ")):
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
    points = floats(vertices)
    blocks = polygon_blocks(faces, points, np.array(face_groups))
    if segments:
        blocks += blocks_of("interval", np.array(segments), points, np.array(segment_groups))
    doubt_open_end(data, path)
    names_of = list(groups)
    return points, [block._replace(names=names_of[int(block.names[0])]) for block in blocks]


def read_off(path: Path, data: bytes) -> RawMesh:
    rows = rows_of(uncommented(data).partition(b"OFF")[2])
    if rows[0] == [b"BINARY"]:
        raise InputError("Binary OFF is not supported. Save it as text.")
    nodes, count = int(rows[0][0]), int(rows[0][1])
    if len(rows) < 1 + nodes + count:
        raise cut_short()
    if len(rows) > 1 + nodes + count + int([*rows[0], b"0"][2]):
        raise overlong("lines")
    points = floats([row[:3] for row in rows[1 : 1 + nodes]])
    faces = []
    for size, *words in rows[1 + nodes : 1 + nodes + count]:
        if len(words) < int(size):
            raise cut_short()
        faces.append(whole(floats(words[: int(size)])))  # a colour may follow
    doubt_open_end(data, path)
    return points, polygon_blocks(faces, points)


FORMATS = (
    mesh_format("OFF", _OFF_SIGNATURE, read_off, priority=80, weld="all"),
    mesh_format("OBJ", is_obj, read_obj, priority=90, weld="all"),
    mesh_format("STL", is_stl, read_stl, priority=100, weld="all"),
)
