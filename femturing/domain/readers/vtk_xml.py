"""VTK's XML files: unstructured grids (.vtu) and polydata (.vtp)."""

import base64
import lzma
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from femturing.core.errors import InputError
from femturing.domain.blocks import Block
from femturing.domain.readers.content import Cursor, floats, whole
from femturing.domain.readers.listed_cells import POLYDATA_CODES, Mesh, chosen_labels, vtk_blocks
from femturing.domain.readers.xml_files import child, parse


class _File:
    def __init__(self, data: bytes) -> None:
        self.appended, self.is_raw = b"", False
        if start := re.search(rb"<AppendedData([^>]*)>\s*_", data):  # raw bytes are not XML
            if b"</AppendedData>" not in data[-200:]:
                raise InputError("It is cut short: it lacks </AppendedData>.")
            self.appended = data[start.end() : data.rindex(b"</AppendedData>")]
            self.is_raw = b"raw" in start[1]
            data = data[: start.start()] + b"</VTKFile>"
        self.root = parse(data)
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.offsets = {
            int(a.get("offset", 0)) for a in self.root.iter() if a.tag.endswith("Array")
        }

    def array(self, item: Element) -> np.ndarray:
        dtype = self._dtype(item.attrib["type"])
        text = "".join([item.text or "", *(inner.tail or "" for inner in item)]).encode()
        if item.get("format", "ascii") == "ascii":
            return floats(text.split()) if dtype.kind == "f" else whole(floats(text.split()))
        if item.get("format") == "appended":
            start = int(item.attrib["offset"])
            text = self.appended[start : min((o for o in self.offsets if o > start), default=None)]
        if not (self.is_raw and item.get("format") == "appended"):
            # The header and the data may be encoded one by one.
            text = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
        return np.frombuffer(self._unpacked(Cursor(text)), dtype)

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(self.order + np.dtype(name.lower()).str[1:])

    def _unpacked(self, cursor: Cursor) -> bytes:
        header = self._dtype(self.root.get("header_type", "UInt32"))
        compressor = self.root.get("compressor")
        if not compressor:
            return cursor.binary(int(cursor.binary(1, header)[0]), "u1").tobytes()
        if "LZ4" in compressor:
            raise InputError("LZ4 compression is not supported. Save it with ZLib or none.")
        sizes = cursor.binary(int(cursor.binary(3, header)[0]), header)
        chunks = [cursor.binary(int(size), "u1").tobytes() for size in sizes]
        try:
            return b"".join(
                lzma.decompress(c) if "LZMA" in compressor else zlib.decompress(c) for c in chunks
            )
        except (zlib.error, lzma.LZMAError):
            raise InputError("Its compressed data are damaged.") from None


def read_vtk_xml(path: Path, data: bytes) -> Mesh:
    file = _File(data)
    if (kind := file.root.get("type")) not in ("UnstructuredGrid", "PolyData"):
        raise InputError(f"It holds a VTK {kind}. Save it as one unstructured grid (.vtu).")
    points = np.empty((0, 3))
    blocks: list[Block] = []
    for piece in file.root.iter("Piece"):
        if count := int(piece.attrib["NumberOfPoints"]):
            more = file.array(child(piece, "Points/DataArray")).reshape(count, -1).astype(float)
            blocks += [b._replace(cells=b.cells + len(points)) for b in _cells(file, piece, more)]
            points = np.concatenate([points, np.pad(more, [(0, 0), (0, 3 - more.shape[1])])])
    return points, blocks


def _cells(file: _File, piece: Element, points: np.ndarray) -> list[Block]:
    parts = []
    for section in ("Cells", *map(str.title, POLYDATA_CODES)):
        if count := int(piece.get(f"NumberOf{section}", 0)):
            found = {a.get("Name"): whole(file.array(a)) for a in child(piece, section)}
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
