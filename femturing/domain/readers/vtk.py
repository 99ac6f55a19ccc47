"""VTK's unstructured grids and polydata: legacy files (.vtk), and XML files (.vtu, .vtp)."""

import base64
import lzma
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from femturing.core.errors import InputError
from femturing.domain.blocks import Block, RawMesh
from femturing.domain.cells import Indices, in_space
from femturing.domain.readers import _content as content
from femturing.domain.readers._meshes import POLYDATA_CODES, chosen_labels, mesh_format, vtk_blocks

_TYPES = {
    "char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2", "int": "i4",
    "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "float": "f4", "double": "f8",
    "idtype": "i4",
}  # fmt: skip
_POLYDATA = {"vertices": 2, "lines": 4, "polygons": 7, "triangle_strips": 6}  # and their cell types
_COMPONENTS = {"vectors": 3, "normals": 3, "tensors": 9, "global_ids": 1, "pedigree_ids": 1}


class _LegacyFile(content.Cursor):
    is_binary = False

    def words(self) -> list[str]:
        """The next heading."""
        while (words := self.word().split() + self.line().split()) == [b"METADATA"]:
            while self.line().strip():
                pass
        return [word.decode(errors="replace").lower() for word in words]

    def array(self, count: int, kind: str) -> np.ndarray:
        kind = kind.removeprefix("vtk").removeprefix("type")
        dtype = np.dtype(_TYPES.get(kind, kind))
        if self.is_binary:
            return self.binary(count, dtype.newbyteorder(">"))
        return self.text(count) if dtype.kind == "f" else content.whole(self.text(count))

    def cells(self, count: int, length: int) -> tuple[Indices, Indices]:
        """The size of each cell, and all their nodes."""
        start = self.at
        if (heading := self.words())[:1] == ["offsets"]:
            sizes = np.diff(content.whole(self.array(count, heading[1])))
            return sizes, content.whole(self.array(length, self.words()[1]))
        self.at = start
        stream = content.whole(self.array(length, "int"))
        numbers, starts, at = stream.tolist(), [], 0
        while at < length:
            starts.append(at)
            at += 1 + abs(numbers[at])
        if len(starts) != count:
            raise content.cut_short()
        return stream[starts], np.delete(stream, starts)


def read_vtk(path: Path, data: bytes) -> RawMesh:
    file = _LegacyFile(data.lstrip())
    file.line(), file.line()
    file.is_binary = file.words() == ["binary"]
    points, codes = np.empty((0, 3)), None
    lists, arrays = {}, {}
    count, on_cells = 0, False
    while words := file.words():
        match words:
            case ["dataset", kind]:
                if kind not in ("unstructured_grid", "polydata"):
                    raise InputError(f"It holds a {kind}. Save it as an unstructured grid.")
            case ["points", size, kind]:
                points = file.array(3 * int(size), kind).reshape(-1, 3).astype(np.float64)
            case [key, size, length] if key == "cells" or key in _POLYDATA:
                lists[key] = file.cells(int(size), int(length))
            case ["cell_types", size]:
                codes = content.whole(file.array(int(size), "int"))
            case ["cell_data" | "point_data" as key, size]:
                count, on_cells = int(size), key == "cell_data"
            case ["scalars", name, kind, *rest]:
                start, width = file.at, int(rest[0]) if rest else 1
                if file.words()[:1] != ["lookup_table"]:
                    file.at = start
                values = file.array(count * width, kind)
                if on_cells and width == 1:
                    arrays[name] = values
            case ["field", _, size]:
                for _ in range(int(size)):
                    name, components, rows, kind = file.words()
                    if kind == "string":
                        for _ in range(min(int(components) * int(rows), len(data))):
                            file.line()
                        continue
                    values = file.array(int(components) * int(rows), kind)
                    if on_cells and components == "1":
                        arrays[name] = values
            case [key, _, kind] if key in _COMPONENTS:
                file.array(count * _COMPONENTS[key], kind)
            case ["texture_coordinates", _, size, kind]:
                file.array(count * int(size), kind)
            case ["color_scalars" | "lookup_table" as key, _, size]:
                total = int(size) * (4 if key == "lookup_table" else count)
                file.array(total, "char" if file.is_binary else "float")
            case _:
                raise InputError(f"It is cut short or damaged at {' '.join(words)[:40]!r}.")
    parts = [lists[key] for key in ("cells", *_POLYDATA) if key in lists]
    if not parts or ("cells" in lists and codes is None):
        raise InputError("It is cut short, or holds no cells.")
    if codes is None:
        codes = np.concatenate(
            [np.full(len(lists[key][0]), code) for key, code in _POLYDATA.items() if key in lists]
        )
    if not file.is_binary:
        content.doubt_open_end(data, path)
    sizes, nodes = map(np.concatenate, zip(*parts, strict=True))
    return points, vtk_blocks(codes, sizes, nodes, points, chosen_labels(arrays))


class _XmlFile:
    def __init__(self, data: bytes) -> None:
        self.appended, self.is_raw = b"", False
        if start := re.search(rb"<AppendedData([^>]*)>\s*_", data):  # raw bytes are not XML
            if b"</AppendedData>" not in data[-200:]:
                raise InputError("It is cut short: it lacks </AppendedData>.")
            self.appended = data[start.end() : data.rindex(b"</AppendedData>")]
            self.is_raw = b"raw" in start[1]
            data = data[: start.start()] + b"</VTKFile>"
        self.root = content.parse_xml(data)
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        arrays = (item for item in self.root.iter() if item.tag.endswith("Array"))
        self.offsets = {int(a.get("offset", 0)) for a in arrays}

    def array(self, item: Element) -> np.ndarray:
        dtype = self._dtype(item.attrib["type"])
        text = "".join([item.text or "", *(inner.tail or "" for inner in item)]).encode()
        if item.get("format", "ascii") == "ascii":
            return (
                content.floats(text.split())
                if dtype.kind == "f"
                else content.whole(content.floats(text.split()))
            )
        if item.get("format") == "appended":
            start = int(item.attrib["offset"])
            text = self.appended[start : min((o for o in self.offsets if o > start), default=None)]
        if not (self.is_raw and item.get("format") == "appended"):
            # The header and the data may be encoded one by one.
            text = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
        return np.frombuffer(self._unpacked(content.Cursor(text)), dtype)

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(self.order + np.dtype(name.lower()).str[1:])

    def _unpacked(self, cursor: content.Cursor) -> bytes:
        header = self._dtype(self.root.get("header_type", "UInt32"))
        compressor = self.root.get("compressor")
        if not compressor:
            return cursor.binary(cursor.integer(header), "u1").tobytes()
        if "LZ4" in compressor:
            raise InputError("LZ4 compression is not supported. Save it with ZLib or none.")
        sizes = cursor.binary(int(cursor.binary(3, header)[0]), header)
        chunks = [cursor.binary(int(size), "u1").tobytes() for size in sizes]
        try:
            return b"".join(map((lzma if "LZMA" in compressor else zlib).decompress, chunks))
        except (zlib.error, lzma.LZMAError):
            raise InputError("Its compressed data are damaged.") from None


def read_vtk_xml(path: Path, data: bytes) -> RawMesh:
    file = _XmlFile(data)
    if (kind := file.root.get("type")) not in ("UnstructuredGrid", "PolyData"):
        raise InputError(f"It holds a VTK {kind}. Save it as one unstructured grid (.vtu).")
    points = np.empty((0, 3))
    blocks: list[Block] = []
    for piece in file.root.iter("Piece"):
        if count := int(piece.attrib["NumberOfPoints"]):
            more = (
                file.array(content.child(piece, "Points/DataArray"))
                .reshape(count, -1)
                .astype(float)
            )
            blocks += [b._replace(cells=b.cells + len(points)) for b in _cells(file, piece, more)]
            points = np.concatenate([points, in_space(more)])
    return points, blocks


def _cells(file: _XmlFile, piece: Element, points: np.ndarray) -> list[Block]:
    parts = []
    for section in ("Cells", *map(str.title, POLYDATA_CODES)):
        if count := int(piece.get(f"NumberOf{section}", 0)):
            found = {
                a.get("Name"): content.whole(file.array(a)) for a in content.child(piece, section)
            }
            sizes = np.diff(found["offsets"], prepend=0)
            if len(sizes) != count or found["connectivity"].max() >= len(points):
                raise InputError("It is damaged: its cells do not match its counts.")
            code = POLYDATA_CODES.get(section.lower())
            codes = np.full(count, code) if code else found["types"]
            parts.append((codes, sizes, found["connectivity"]))
    if not parts:
        return []
    arrays = {
        item.get("Name", ""): file.array(item)
        for item in piece.findall("CellData/DataArray")
        if item.get("NumberOfComponents", "1") == "1" and item.get("type") not in ("String", "Bit")
    }
    codes, sizes, nodes = map(np.concatenate, zip(*parts, strict=True))
    return vtk_blocks(codes, sizes, nodes, points, chosen_labels(arrays))


FORMATS = (
    mesh_format("VTU or VTP", content.xml_signature("VTKFile"), read_vtk_xml, priority=30),
    mesh_format("VTK", rb"(?i)\s*# *vtk DataFile", read_vtk, priority=40),
)
