"""A map as a matrix over x and y: from an ESRI grid, text, .npy, a GeoTIFF or a grey image."""

import csv
import re
from dataclasses import dataclass, field
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from femturing.core.errors import InputError
from femturing.core.files import expanded
from femturing.core.text import read_text
from femturing.model.fields import Field, Floats
from femturing.model.validation import real, table_of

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


OVERHANG = 1e-6  # of the extent, for rounding in a file's header


@dataclass(frozen=True, eq=False, repr=False)
class Raster(Field):
    """The first row is the northern one, and NaN means no data."""

    values: Floats
    extent: Extent | None
    """The outer edges: west, east, south and north. Without them it takes the domain's bounds."""
    source: dict[str, Any] = field(compare=False)

    @classmethod
    def from_table(cls, entries: dict[str, Any], folder: Path) -> "Raster":
        source = table_of("raster option", ("raster", "extent", "range", "fill"), entries)
        if isinstance(source["raster"], np.ndarray):
            values, extent = _matrix(source.pop("raster"), "The array"), None
        else:
            path = (folder / expanded(source["raster"])).absolute()
            values, extent = read_raster(path)
            values, source["raster"] = _matrix(values, str(path)), str(path)
        if isinstance(given := source.get("extent"), str) and given == "domain":
            extent = None
        elif given is not None:
            extent = _listed(given, 4, 'extent is [west, east, south, north], or "domain"')
        if extent and not np.isfinite(extent).all():
            raise InputError(f"The extent {extent} is not finite.")
        if extent and not (extent[0] < extent[1] and extent[2] < extent[3]):
            raise InputError(f"The extent {extent} needs west < east and south < north.")
        if "range" in source:
            low, high = _listed(source["range"], 2, "range is [the value of 0, the value of 1]")
            values = low + (high - low) * values
        if "fill" in source:
            values = np.where(np.isnan(values), real(source["fill"]), values)
        return cls(values, extent, source)

    @property
    def typical(self) -> float:
        return float(np.nanmean(self.values))

    @property
    def may_be_in_degrees(self) -> bool:
        """Whether the file's own extent would pass for longitudes and latitudes."""
        if self.extent is None or "extent" in self.source:
            return False
        return bool((np.abs(self.extent) <= (361, 361, 91, 91)).all())

    def entry(self) -> dict[str, Any]:
        if "raster" not in self.source:
            return super().entry()
        return {key: np.asarray(value).tolist() for key, value in self.source.items()}

    def __str__(self) -> str:
        return f"the raster {self.source.get('raster', 'array')}"

    def at(self, points: Floats, bounds: Floats) -> Floats:
        """Bilinear between the centres of the cells that have data. `bounds` are the domain's."""
        box = bounds[:, :2].T
        edges = box if self.extent is None else np.reshape(self.extent, (2, 2))
        spans = np.diff(edges).ravel()
        if (np.maximum(edges[:, 0] - box[:, 0], box[:, 1] - edges[:, 1]) > OVERHANG * spans).any():
            raise InputError(
                f"{self} spans {_spans(edges)}, and does not cover the domain, which spans "
                f'{_spans(box)}. Give its extent in the domain\'s coordinates, or extent = "domain"'
                " to stretch it."
            )
        values = self.values[::-1].T
        if ((spans == 0) & (np.array(values.shape) > 1)).any():
            raise InputError(
                f"{self} has {values.shape[1]} rows and {values.shape[0]} columns, but the domain "
                f"spans {_spans(box)}. An interval takes a single row."
            )
        last = np.array(values.shape) - 1
        places = (points[:, :2] - edges[:, 0]) / np.where(spans, spans, 1) * values.shape - 0.5
        places = places.clip(0, last)
        first = places.astype(int)
        total, weight = np.zeros((2, len(points)))
        for corner in ((0, 0), (0, 1), (1, 0), (1, 1)):
            found = values[*np.minimum(first + corner, last).T]
            share = np.where(corner, places - first, 1 - places + first).prod(axis=1)
            total += share * np.nan_to_num(found)
            weight += share * ~np.isnan(found)
        if not weight.all():
            x, y = points[weight.argmin(), :2]
            raise InputError(
                f"{self} has no data at ({x:.6g}, {y:.6g}), which is in the domain. "
                'Give a value for such places, as in { raster = "FILE", fill = 0 }.'
            )
        return np.asarray(total / weight)


def _spans(edges: Floats) -> str:
    return "x from {:.7g} to {:.7g} and y from {:.7g} to {:.7g}".format(*edges.ravel())


def _listed(given: Any, count: int, rule: str) -> tuple[float, ...]:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != count:
        raise InputError(f"A raster's {rule}, not {given!r}.")
    return tuple(map(real, given))


def _matrix(array: Any, name: str) -> Floats:
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise InputError(f"{name} is no matrix of real numbers: {array.dtype}, {array.shape}.")
    values = np.atleast_2d(np.ma.filled(array.astype(float), np.nan))
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError(f"{name} holds infinite values, or none.")
    return values
