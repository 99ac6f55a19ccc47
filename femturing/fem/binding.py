"""Call compiled C: its functions' signatures, and the arrays and structs that they take."""

import ctypes
import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.fem.compiler import load_library

_TYPES = {"p": ctypes.c_void_p, "n": ctypes.c_int64, "x": ctypes.c_double, "": None}


def bind(source: str, signatures: Mapping[str, str], comm: MPI.Comm) -> ctypes.CDLL:
    """The library of this source. Collective.

    A signature has p for each pointer, n for each count and x for each number, as in "pn -> x".
    """
    library = load_library(source, comm)
    for name, signature in signatures.items():
        function, (arguments, _, result) = getattr(library, name), signature.partition(" -> ")
        function.argtypes, function.restype = [_TYPES[each] for each in arguments], _TYPES[result]
    return library


@functools.cache
def source_of(module: str, species: int | None = None) -> str:
    """The C file beside a module and of its name, after a definition of SPECIES if one is given."""
    package, _, name = module.rpartition(".")
    text = resources.files(package).joinpath(f"{name}.c").read_text()
    return text if species is None else f"enum {{ SPECIES = {species} }};\n{text}"


def address(array: NDArray[Any]) -> int:
    """Where a contiguous array starts. `array.ctypes.data` takes three times as long."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # it is read-only or empty
        assert array.flags.c_contiguous
        return int(array.ctypes.data)


class Struct:
    """A C struct whose members are 64-bit integers and pointers. It keeps the arrays alive."""

    def __init__(self, *members: int | NDArray[Any]) -> None:
        self._members = members
        numbers = [address(each) if isinstance(each, np.ndarray) else each for each in members]
        self._numbers = np.array(numbers, dtype=np.uint64)
        self.address = address(self._numbers)
