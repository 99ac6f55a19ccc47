"""The built-in shapes, and the text that names one, such as `rectangle:20x10`."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from femturing.core.errors import InputError, unknown, warn
from femturing.domain.lattices import lattice
from femturing.domain.mesh_data import MeshData
from femturing.domain.round_shapes import annulus, disk, sphere
from femturing.domain.sizing import Sizing

_SHORTEST, _LONGEST = 1e-30, 1e30  # so that volumes and their squares stay in range


class Shape(NamedTuple):
    form: str
    example: str
    build: Callable[[Sequence[float], Sizing], MeshData]


SHAPES = {
    "interval": Shape("L", "20", lattice),
    "rectangle": Shape("WxH", "20x10", lattice),
    "box": Shape("AxBxC", "20x10x5", lattice),
    "disk": Shape("R", "10", disk),
    "annulus": Shape("r,R", "5,10", annulus),
    "sphere": Shape("R", "10", sphere),
}


def looks_like_shape(text: str) -> bool:
    """Whether text that names no file was more likely meant as a shape than as a path."""
    return re.fullmatch(r"\s*[A-Za-z]{2,}\s*(:[^/\\]*)?", text) is not None


def shape_grid(text: str, sizing: Sizing) -> MeshData:
    written_name, _, arguments = text.partition(":")
    name = written_name.strip().lower()
    if name not in SHAPES:
        error = unknown("shape", written_name, [*SHAPES, "lake"] if not arguments else SHAPES)
        raise InputError(f"{error} No file is named {text!r} either.")
    shape = SHAPES[name]
    # Only the shape's own separator counts: rectangle:2,5 may be one number with a decimal comma.
    separator = "," if "," in shape.form else "x"
    try:
        lengths = [float(part) for part in arguments.lower().replace("×", "x").split(separator)]
    except ValueError:
        lengths = []
    if len(lengths) != len(shape.form.split(separator)):
        raise InputError(
            f"Cannot read the domain {text!r}. Write {name}:{shape.form}, "
            f"as in {name}:{shape.example}."
        )
    if not all(_SHORTEST <= length <= _LONGEST for length in lengths):
        raise InputError(
            f"The lengths of the domain {text!r} must be positive, "
            f"between {_SHORTEST:g} and {_LONGEST:g}."
        )
    if sizing.asked and sizing.asked > max(lengths):
        warn(f"The mesh size {sizing.asked:g} exceeds the lengths of {text}: it gets few cells.")
    return shape.build(lengths, sizing)
