"""Medit meshes, text (.mesh) and binary (.meshb)."""

import re
from pathlib import Path

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn
from femturing.domain.blocks import RawMesh
from femturing.domain.readers._content import Cursor, overlong, uncommented, whole
from femturing.domain.readers._meshes import blocks_of, mesh_format, references

_SIGNATURE = (
    rb"(?i)\s*(?:#[^\n]*\s+)*+MeshVersionFormatted"
    rb"|\x01\0{3}[\1-\4]\0{3}|\0{3}\x01\0{3}[\1-\4]"
)
# For each keyword: its binary code, the cell type and the number of nodes.
_CELLS = {
    "edges": (5, "interval", 2),
    "triangles": (6, "triangle", 3),
    "quadrilaterals": (7, "quadrilateral", 4),
    "tetrahedra": (8, "tetrahedron", 4),
    "prisms": (9, "prism", 6),
    "hexahedra": (10, "hexahedron", 8),
    "trianglesp2": (24, "triangle", 6),
    "edgesp2": (25, "interval", 3),
    "quadrilateralsq2": (27, "quadrilateral", 9),
    "tetrahedrap2": (30, "tetrahedron", 10),
    "pyramids": (49, "pyramid", 5),
}
_SPELLINGS = {"quadrangles": "quadrilaterals", "pentahedra": "prisms", "hexaedra": "hexahedra"}
_DIMENSION, _VERTICES, _END = 3, 4, 54  # binary codes


def read_medit(path: Path, data: bytes) -> RawMesh:
    points, tables = _binary(data) if b"\0" in data[:4] else _text(path, data)
    blocks = []
    for keyword, table in tables:
        cells, labels = whole(table[:, :-1]) - 1, references(table[:, -1])
        blocks += blocks_of(_CELLS[keyword][1], cells, points, labels)
    return points, blocks


def _text(path: Path, data: bytes) -> tuple[Floats, list[tuple[str, np.ndarray]]]:
    bare = re.sub(rb'"[^"]*"', b"", uncommented(data).lower())
    parts = re.split(rb"(?<!\S)(?!nan|inf)([a-z]\w*)", bare)
    points, tables, dim = np.empty((0, 3)), [], 3
    for word, section in zip(parts[1::2], parts[2::2], strict=True):
        keyword, cursor = _SPELLINGS.get(word.decode(), word.decode()), Cursor(section)
        if keyword == "dimension":
            dim = cursor.count()
        elif keyword == "vertices":
            points = cursor.table(cursor.count(), dim + 1)[:, :dim]
        elif keyword in _CELLS:
            tables.append((keyword, cursor.table(cursor.count(), _CELLS[keyword][2] + 1)))
        elif re.fullmatch(r"(edges|triangles|quadrilaterals|\w+hedra|prisms)[pq]\d", keyword):
            raise InputError(f"It has {keyword} cells, which are not supported.")
        else:
            continue
        if cursor.word():
            raise overlong(keyword)
    if b"end" not in parts[1::2]:
        warn(f"{path.name}: there is no End, so the file may be cut short.")
    return points, tables


def _binary(data: bytes) -> tuple[Floats, list[tuple[str, np.ndarray]]]:
    order, cursor = "<" if data[0] else ">", Cursor(data, 4)
    version = cursor.integer(f"{order}i4")
    real, place, integer = (
        f"{order}{kind}{8 if version >= wide_from else 4}"
        for kind, wide_from in (("f", 2), ("i", 3), ("i", 4))
    )
    keywords = {code: keyword for keyword, (code, _, _) in _CELLS.items()}
    points, tables, dim = np.empty((0, 3)), [], 3
    while (code := cursor.integer(f"{order}i4")) != _END:
        following = cursor.integer(place)
        if code == _DIMENSION:
            dim = cursor.integer(f"{order}i4")
        elif code == _VERTICES:
            vertex = np.dtype([("x", real, (dim,)), ("label", integer)])
            points = cursor.binary(cursor.integer(integer), vertex)["x"].astype(np.float64)
        elif code in keywords:
            count, width = cursor.integer(integer), _CELLS[keywords[code]][2] + 1
            table = cursor.binary(count * width, integer).reshape(-1, width)
            tables.append((keywords[code], table))
        elif following < cursor.at:
            raise InputError("It is damaged: its sections are out of order.")
        else:
            cursor.at = following
    return points, tables


FORMATS = (mesh_format("Medit", _SIGNATURE, read_medit, priority=60),)
