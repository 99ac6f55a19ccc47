"""The ways to give a quantity that varies in space. None of them needs a mesh until it is used."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.core.errors import InputError

NODAL_FILE = "fields.npz"
DEFAULT = "default"


class Field:
    """A quantity in space that is no formula."""

    @property
    def typical(self) -> float | None:
        """A value that can stand for the field before there is a domain."""
        return None

    def entry(self) -> dict[str, Any]:
        """The field as a table of a model file."""
        raise InputError(
            f"A model file cannot hold {self}. A run folder can: it stores the nodal values."
        )

    def __eq__(self, other: Any) -> bool:
        return type(self) is type(other) and all(
            _same(getattr(self, each.name), getattr(other, each.name))
            for each in fields(self)  # type: ignore[arg-type]
            if each.compare
        )

    def __repr__(self) -> str:
        return f"<{self}>"


def _same(a: Any, b: Any) -> bool:
    return np.array_equal(a, b, equal_nan=True) if isinstance(a, np.ndarray) else bool(a == b)


@dataclass(frozen=True, eq=False, repr=False)
class Regions(Field):
    """A value for each named region. The key "default" stands for the rest of the domain."""

    values: Mapping[str, float]

    @property
    def typical(self) -> float:
        return float(np.mean(list(self.values.values())))

    def entry(self) -> dict[str, Any]:
        return dict(self.values)

    def __str__(self) -> str:
        return ";".join(f"{name}:{value:.12g}" for name, value in self.values.items())


@dataclass(frozen=True, eq=False, repr=False)
class PythonFunction(Field):
    function: Callable[..., Any]

    def __str__(self) -> str:
        return f"the Python function {getattr(self.function, '__name__', 'given')}"


@dataclass(frozen=True, eq=False, repr=False)
class Nodal(Field):
    """Values at the nodes of a whole mesh, linear on each simplex. Every rank holds them all."""

    points: Floats
    simplices: NDArray[np.int64]
    values: Floats
    key: str = ""
    """Its name in a run folder's file of fields."""

    @property
    def typical(self) -> float:
        return float(self.values.mean())

    def entry(self) -> dict[str, Any]:
        return {"nodal": NODAL_FILE, "key": self.key} if self.key else super().entry()

    def __str__(self) -> str:
        return f"{len(self.values)} nodal values"


def write_nodal(path: Path, stored: list[Nodal]) -> None:
    """Store fields that share one mesh."""
    arrays: dict[str, Any] = {field.key: field.values for field in stored}
    with path.open("wb") as file:
        np.savez(file, points=stored[0].points, simplices=stored[0].simplices, **arrays)


def read_nodal(path: Path, key: str) -> Nodal:
    try:
        with path.open("rb") as stream, np.load(stream) as file:
            return Nodal(file["points"], file["simplices"], file[key], key)
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
        raise InputError(f"{path} is damaged: {error}.") from None
