"""Outlines to be meshed: GeoJSON, point lists and images. Their libraries load on first use."""

import importlib
import re
from collections.abc import Callable
from pathlib import Path

from femturing.domain.mesh_data import MeshData
from femturing.domain.readers.format import Format
from femturing.domain.sizing import Sizing

_IMAGE_START = re.compile(
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II[*+]\0|MM\0[*+]|BM.{4}\0{4}|RIFF.{4}WEBP|P[1-6]\s+[#\d]",
    re.DOTALL,
)
_ROW_OF_NUMBERS = re.compile(rb"(?m)^[ \t]*[-+.\d][-+.\deE]*[ \t,;]+[-+.\d][-+.\deE]*[ \t]*\r?$")
_TABLE_SUFFIXES = (
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".dat",
    ".xy",
    ".prn",
    ".wkt",
)  # WKT, to be refused


def is_geojson(path: Path, head: bytes) -> bool:
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    is_json = text.startswith(b"{") and b'"type"' in text
    return is_json or path.suffix.lower() in (".geojson", ".json")


def is_image(path: Path, head: bytes) -> bool:
    return _IMAGE_START.match(head) is not None


def is_point_list(path: Path, head: bytes) -> bool:
    if path.suffix.lower() in _TABLE_SUFFIXES:
        return True
    lines = [line for line in head.splitlines() if line.strip()]
    return len(_ROW_OF_NUMBERS.findall(head)) >= max(3, len(lines) - 2)


def _reader(module: str) -> Callable[[Path, Sizing], MeshData]:
    def read(path: Path, sizing: Sizing) -> MeshData:
        return importlib.import_module(f"{__name__}.{module}").read(path, sizing)

    return read


FORMATS = (
    Format("images (PNG, JPEG, TIFF)", is_image, _reader("images"), is_meshed=False),
    Format("GeoJSON", is_geojson, _reader("geojson"), is_meshed=False, takes_degrees=True),
    Format(
        "point lists (.csv, .txt)",
        is_point_list,
        _reader("tables"),
        is_meshed=False,
        takes_degrees=True,
    ),
)
