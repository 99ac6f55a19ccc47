"""How fine to mesh, and how many cells memory allows."""

import math
import numbers
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from femturing.core.errors import InputError

CELLS_ACROSS = {1: 200, 2: 50, 3: 16}  # by dimension, when nothing suggests a size
FEWEST_ACROSS = 10  # cells along a length; a suggested size that gives fewer would lose the shape
HIGHEST_ORDER = 4  # of curved cells
SHORTEST, LONGEST = 1e-30, 1e30  # lengths, so that volumes and their squares stay in range
_BYTES_PER_CELL = 600  # building the mesh alone; a solve needs more
_MOST_INDEXABLE_CELLS = 2**31 // 8  # DOLFINx indexes a rank's cell vertices with 32 bits
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class MeshSizeError(InputError):
    """The mesh size is at fault, or another one may be the cure."""


@dataclass(frozen=True)
class Sizing:
    """The edge length that the user `asked` for, and the one that the caller `suggested`."""

    asked: float | None = None
    suggested: float | None = None
    lonlat: bool | None = None
    """Whether an outline is in degrees, so that sizes are in km. None leaves it to the format."""
    degree: int = 1
    """Of the elements that the mesh is for."""

    def __post_init__(self) -> None:
        for size in (self.asked, self.suggested):
            if size is not None and not (isinstance(size, numbers.Real) and 0 < size < math.inf):
                raise MeshSizeError(
                    f"The mesh size must be a positive, finite number, not {size!r}."
                )
        degree = self.degree
        if isinstance(degree, bool) or not isinstance(degree, numbers.Integral) or degree < 1:
            raise InputError(f"The degree must be 1, 2, 3, ..., not {degree!r}.")

    @property
    def order(self) -> int:
        """The degree of the polynomials that give curved cells their shape."""
        return min(int(self.degree), HIGHEST_ORDER)

    @property
    def coarsening(self) -> float:
        """How much larger than at degree 1 cells are by default, as each holds more nodes."""
        return self.degree / 1.5 if self.degree >= 3 else 1

    def choose(self, *, coarsest: float, fallback: float) -> float:
        """The size to use. At degree 1, a suggestion above `coarsest` would lose the shape."""
        coarsest, fallback = self.coarsening * coarsest, self.coarsening * fallback
        return self.asked or min(self.suggested or fallback, coarsest)

    def refuse_degrees(self) -> None:
        if self.lonlat:
            raise InputError(
                "--lonlat applies to GeoJSON, point lists and polygons, not to shapes, meshes or "
                "images. To change their units, use --scale."
            )


def memory_bytes() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def most_cells() -> int:
    return min(memory_bytes() // _BYTES_PER_CELL, _MOST_INDEXABLE_CELLS)


def require_room(cells: float, size: float | None, order: int = 1) -> None:
    """Refuse a mesh that cannot be built here. Call it with an estimate, before meshing."""
    room = most_cells() // order**2  # a curved cell has more nodes
    if not cells <= room:
        mesh = f"A mesh of size {size:g}" if size else "With the script's own sizes, the mesh"
        raise MeshSizeError(
            f"{mesh} would have about {cells:.2g} cells, but this machine's "
            f"{memory_bytes() / 1e9:.0f} GB of memory hold at most {room:.2g}. "
            "Choose a larger mesh size or a smaller domain."
        )
