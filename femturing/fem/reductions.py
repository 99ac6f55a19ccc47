"""The statistics of a state and the norm of an error, each in one compiled pass over the nodes."""

import ctypes
import functools
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.fem.compiler import load_library

_COUNT, _ARRAY, _NUMBER = ctypes.c_int64, ctypes.c_void_p, ctypes.c_double
_SIGNATURES = {
    "moments": (_COUNT, _ARRAY, _NUMBER, _ARRAY, _ARRAY, _ARRAY),
    "join": (_COUNT, _ARRAY, _ARRAY),
    "allowed_errors": (_COUNT, _ARRAY, _ARRAY, _ARRAY),
    "scaled_squares": (_COUNT, _ARRAY, _ARRAY, _ARRAY, _ARRAY, _COUNT, _ARRAY, _ARRAY, _ARRAY),
}


class Reductions:
    """For the states on nodes with these volumes. See reductions.c, also for the rows of `limits`.

    Building one is collective, as are the methods that give sums.
    """

    def __init__(self, volumes: Floats, species: int, comm: MPI.Comm) -> None:
        self._comm, self._c = comm, load_library(_source(species), comm)
        for name, arguments in _SIGNATURES.items():
            getattr(self._c, name).argtypes = arguments
        self._shape, self._count = (len(volumes), species), len(volumes) * species
        self._volumes, self._volume = np.repeat(volumes, species), float(volumes.sum())
        self._moments = np.empty((comm.size, 6, species))

    def moments(self, state: Floats, former: Floats) -> Floats:
        """Rows of the mean, standard deviation, minimum, maximum and RMS change since `former`."""
        parts, whole = self._moments, np.empty(self._moments.shape[1:])
        state, former = self._checked(state), self._checked(former)
        given = (_at(self._volumes), self._volume, _at(state), _at(former))
        self._c.moments(self._count, *given, _at(parts[self._comm.rank]))
        if len(parts) > 1:
            self._comm.Allgather(MPI.IN_PLACE, parts)
        self._c.join(len(parts), _at(parts), _at(whole))
        return whole[:5]

    def allowed_errors(self, limits: Floats, state: Floats, out: Floats) -> None:
        self._c.allowed_errors(self._count, _at(limits), _at(state), _at(out))

    def scaled_squares(
        self,
        limits: Floats,
        state: Floats,
        exempt: NDArray[np.bool_] | None,
        weights: Sequence[float] | Floats,
        terms: Sequence[Floats] | Floats,
    ) -> Floats:
        """Of the error Σ weights terms: each species' integral, and the sum of scaled squares."""
        used = [(w, self._checked(term)) for w, term in zip(weights, terms, strict=True) if w]
        used = used or [(0.0, state)]
        factors = (_NUMBER * len(used))(*[w for w, _ in used])
        addresses = (_ARRAY * len(used))(*[_at(term) for _, term in used])
        sums = np.empty(self._shape[1] + 1)
        given = (
            _at(limits),
            _at(self._volumes),
            _at(state),
            None if exempt is None else _at(exempt),
        )
        self._c.scaled_squares(self._count, *given, len(used), factors, addresses, _at(sums))
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def _checked(self, values: Floats) -> Floats:
        assert values.shape == self._shape
        return np.ascontiguousarray(values, np.float64)


def _at(array: NDArray[Any]) -> int:
    """The address of a contiguous array. NumPy's own way is several times slower."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return int(array.ctypes.data)


@functools.cache
def _source(species: int) -> str:
    text = resources.files(__package__).joinpath("reductions.c").read_text()
    return f"enum {{ SPECIES = {species} }};\n{text}"
