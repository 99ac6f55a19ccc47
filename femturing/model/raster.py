"""A map as a matrix of values over a rectangle of x and y."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from femturing.core.errors import InputError
from femturing.core.files import expanded
from femturing.model.fields import Field, Floats
from femturing.model.raster_files import Extent, read_raster
from femturing.model.validation import real, table_of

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
            extent = _numbers(given, 4, 'extent is [west, east, south, north], or "domain"')
        if extent and not np.isfinite(extent).all():
            raise InputError(f"The extent {extent} is not finite.")
        if extent and not (extent[0] < extent[1] and extent[2] < extent[3]):
            raise InputError(f"The extent {extent} needs west < east and south < north.")
        if "range" in source:
            low, high = _numbers(source["range"], 2, "range is [the value of 0, the value of 1]")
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


def _numbers(given: Any, count: int, rule: str) -> tuple[float, ...]:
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
