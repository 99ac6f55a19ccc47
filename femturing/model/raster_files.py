"""Read ESRI ASCII grids, matrices in text or .npy, GeoTIFFs and grey images."""

import csv
import re
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from femturing.core.errors import InputError
from femturing.core.text import read_text
from femturing.model.fields import Floats

type Extent = tuple[float, ...]

IMAGES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm")
SUFFIXES = (".asc", ".grd", ".csv", ".tsv", ".txt", ".dat", ".npy", *IMAGES)

_HEADER = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\s+(\S+)", re.IGNORECASE
)
_NO_ROW = re.compile(r"# |\"?sep=")  # a comment, or Excel's line that names the separator
_GROUPED = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[,.]\d{3}\s*")
_SCALE, _TIE_POINT, _TRANSFORM, _GEO_KEYS, _NO_DATA = 33550, 33922, 34264, 34735, 42113
_PIXEL_IS_POINT = (1025, 0, 1, 2)


def read_raster(path: Path) -> tuple[Floats, Extent | None]:
    """The values, north first and with NaN for no data, and the extent if the file has one."""
    try:
        if path.suffix.lower() == ".npy":
            return _array(path), None
        if path.suffix.lower() in IMAGES:
            return _image(path)
        text = read_text(path)
        return _esri(text) if _HEADER.match(text) else (_table(text), None)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.") from None
    except (OSError, ValueError, EOFError, SyntaxError, MemoryError, csv.Error) as error:
        raise InputError(f"Cannot read the raster {path}: {error}.") from None


def _array(path: Path) -> Floats:
    with path.open("rb") as file:
        try:
            return np.lib.format.read_array(file)
        except (TokenError, OverflowError, TypeError):
            raise ValueError("its header is damaged") from None


def _numbers(words: list[str]) -> Floats:
    """A mark before three digits is a decimal one only as the other values bear it out."""
    commas = [word for word in words if "," in word]
    if commas:
        doubtful = [word for word in words if _GROUPED.fullmatch(word)]
        pointed = any("." in word for word in words)
        if doubtful and (pointed or len(doubtful) == len(commas)):
            raise ValueError(
                f"{doubtful[0].strip()!r} may hold decimals or thousands. Write every decimal "
                "with a point, and nothing between thousands"
            )
    return np.array([_number(word) for word in words])


def _number(word: str) -> float:
    word = word.strip().replace("−", "-")
    if word.lower() in ("", "na", "n/a", "#n/a", "null"):
        return np.nan
    try:
        return float(word.replace(",", "."))
    except ValueError:
        advice = "Give bare values, without headings or marks between thousands"
        raise ValueError(f"{word[:30]!r} is not a number. {advice}") from None


def _esri(text: str) -> tuple[Floats, Extent]:
    words, end = {}, 0
    while match := _HEADER.match(text, end):
        words[match[1].lower()], end = match[2], match.end()
    numbers = _numbers([*words.values(), *text[end:].split()])
    header, values = dict(zip(words, numbers.tolist(), strict=False)), numbers[len(words) :]
    try:
        columns, rows = header["ncols"], header["nrows"]
        extent = []
        for axis, count in (("x", columns), ("y", rows)):
            size = header.get(f"d{axis}") or header["cellsize"]
            centre = header.get(f"{axis}llcenter")
            low = header[f"{axis}llcorner"] if centre is None else centre - size / 2
            extent += [low, low + count * size]
    except KeyError as error:
        raise ValueError(f"its header has no {error}") from None
    if len(values) != rows * columns:
        raise ValueError(f"it holds {len(values)} values, not {rows:g} rows of {columns:g}")
    values[values == header.get("nodata_value", -9999)] = np.nan
    return values.reshape(int(rows), int(columns)), tuple(extent)


def _table(text: str) -> Floats:
    lines = [line for line in text.splitlines() if line.strip() and not _NO_ROW.match(line)]
    separator = next((mark for mark in ";\t," if any(mark in line for line in lines)), None)
    cells = csv.reader(lines, delimiter=separator) if separator else map(str.split, lines)
    rows = list(cells)
    if len(set(map(len, rows))) != 1:
        raise ValueError("it needs rows of equal length, and no title")
    # R and pandas label the rows and columns, and leave the corner empty.
    labels = [row[0].strip() for row in rows]
    if len(rows) > 1 and labels in (["", *map(str, range(i, i + len(rows) - 1))] for i in (0, 1)):
        rows = [row[1:] for row in rows[1:]]
    elif len(rows[0]) > 2 and rows[0] == list(map(str, range(len(rows[0])))) and "." in text:
        raise ValueError("its first row looks like column numbers. Remove it, or write 0.0, 1.0")
    values = _numbers([word for row in rows for word in row]).reshape(len(rows), -1)
    filled = np.array([[bool(word.strip()) for word in row] for row in rows])
    if not (filled.any(axis=0).all() and filled.any(axis=1).all()):
        raise ValueError("it has an empty row or column. Remove it, or fill it with NA")
    return values


def _image(path: Path) -> tuple[Floats, Extent | None]:
    from PIL import Image, ImageOps

    try:
        opened = Image.open(path)
    except Image.DecompressionBombError as error:
        raise ValueError(error) from None
    with opened:
        tags = dict(getattr(opened, "tag_v2", {}))
        if tags and (opened.mode[0] in "FIL" or _SCALE in tags) and len(opened.getbands()) == 1:
            return _geotiff(np.array(opened), tags)
        image = ImageOps.exif_transpose(opened)
    if image.mode[0] == "I":
        return np.array(image) / 65535, None
    pixels = np.array(image.convert("RGBA"), dtype=float)
    seen = pixels[..., 3] > 0
    if (np.ptp(pixels[seen][:, :3], axis=1) > 16).any():
        raise ValueError("it is in colour, and colours are not values. Save it in shades of grey")
    return np.where(seen, pixels[..., :3].mean(axis=2) / 255, np.nan), _georeference(seen, tags)


def _geotiff(pixels: Any, tags: dict[int, Any]) -> tuple[Floats, Extent | None]:
    values = pixels.astype(float)
    if _NO_DATA in tags:
        missing = float(tags[_NO_DATA].strip("\0 "))
        values[np.isclose(values, missing, rtol=1e-7, atol=0)] = np.nan
    return values, _georeference(pixels, tags)


def _georeference(pixels: Any, tags: dict[int, Any]) -> Extent | None:
    if _TRANSFORM in tags or (_TIE_POINT in tags and _SCALE not in tags):
        raise ValueError("it is rotated or warped. Save it with north up")
    if _TIE_POINT not in tags:
        return None
    (dx, dy), (column, row, _, x, y) = tags[_SCALE][:2], tags[_TIE_POINT][:5]
    keys = tuple(tags.get(_GEO_KEYS, ()))
    half = 0.5 * any(keys[i : i + 4] == _PIXEL_IS_POINT for i in range(4, len(keys), 4))
    west, north = x - (column + half) * dx, y + (row + half) * dy
    return west, west + pixels.shape[1] * dx, north - pixels.shape[0] * dy, north
