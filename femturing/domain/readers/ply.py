"""PLY surfaces, text and binary."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from femturing.core.errors import InputError
from femturing.domain.blocks import RawMesh
from femturing.domain.readers._content import Cursor, cut_short, doubt_open_end, floats, overlong
from femturing.domain.readers._meshes import chosen_labels, mesh_format, polygon_blocks

type Properties = dict[str, list[str]]  # the type of a value, or of a list's length and values

_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2",
    "int": "i4", "uint": "u4", "float": "f4", "double": "f8",
}  # fmt: skip
_COLOUR = re.compile("red|green|blue|alpha|flags")


def read_ply(path: Path, data: bytes) -> RawMesh:
    end = re.search(rb"(?m)^end_header *\r?\n", data)
    if end is None:
        raise InputError("It is cut short: it lacks end_header.")
    elements: list[tuple[str, int, Properties]] = []
    encoding = "ascii"
    for line in data[: end.start()].decode(errors="replace").splitlines():
        match line.split():
            case ["format", word, *_]:
                encoding = word
            case ["element", name, size]:
                elements.append((name, int(size), {}))
            case ["property", "list", *types, name] | ["property", *types, name]:
                elements[-1][2][name] = [_TYPES.get(kind, kind) for kind in types]
    body, order = data[end.end() :], ">" if "big" in encoding else "<"
    is_text = encoding == "ascii"
    cursor = Cursor(floats(body.split()).tobytes() if is_text else body)
    found = {}
    for name, count, properties in elements:
        stored = {
            key: [np.dtype("f8" if is_text else order + np.dtype(k).str[1:]) for k in kinds]
            for key, kinds in properties.items()
        }
        found[name] = _columns(cursor, count, stored) if count and stored else {}
    if is_text:
        if cursor.at < len(cursor.data):
            raise overlong("numbers")
        doubt_open_end(data, path)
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


def _columns(cursor: Cursor, count: int, types: dict[str, list[np.dtype]]) -> dict[str, Any]:
    start = cursor.at
    first = _record(cursor, types)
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
        raise cut_short()
    cursor.at = start
    records = [_record(cursor, types) for _ in range(count)]
    return {key: [record[key] for record in records] for key in types}


def _record(cursor: Cursor, types: dict[str, list[np.dtype]]) -> dict[str, Any]:
    record = {}
    for key, kinds in types.items():
        value = cursor.binary(1, kinds[0])[0]
        record[key] = cursor.binary(int(value), kinds[1]) if len(kinds) == 2 else value
    return record


FORMATS = (mesh_format("PLY", rb"(?i)\s*ply\s", read_ply, priority=70, weld="all"),)
