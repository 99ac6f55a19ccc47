"""The statistics of a state and the norm of an error, each in one compiled pass over the nodes."""

from array import array
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.fem.binding import address, bind, source_of

_SIGNATURES = {
    "moments": "npxppp",
    "join": "npp",
    "allowed_errors": "nppp",
    "scaled_squares": "nppxppnpppn",
}


class Reductions:
    """For states on nodes with these volumes. Building one and taking moments are collective."""

    def __init__(self, volumes: Floats, species: int, comm: MPI.Comm) -> None:
        self.comm, self.c = comm, bind(source_of(__name__, species), _SIGNATURES, comm)
        self.shape, self.count = (len(volumes), species), len(volumes) * species
        self._volumes, self._volume = np.repeat(volumes, species), float(volumes.sum())
        self._parts = np.empty((comm.size, 6, species))
        self.volumes_at, self._parts_at = address(self._volumes), address(self._parts)

    def moments(self, state: Floats, former: Floats) -> Floats:
        """Rows of the mean, standard deviation, minimum, maximum and RMS change since `former`."""
        whole, ranks = np.empty(self._parts.shape[1:]), len(self._parts)
        state, former = np.ascontiguousarray(state), np.ascontiguousarray(former)
        own = self._parts_at + self.comm.rank * whole.nbytes
        self.c.moments(
            self.count, self.volumes_at, self._volume, self.at(state), self.at(former), own
        )
        if ranks > 1:
            self.comm.Allgather(MPI.IN_PLACE, self._parts)
        self.c.join(ranks, self._parts_at, address(whole))
        return whole[:5]

    def at(self, states: Floats) -> int:
        """The address of a state or a stack of them, checked because C would trust it."""
        assert states.shape[-2:] == self.shape and states.dtype == np.float64
        return address(states)


class ErrorNorm:
    """Measures errors against what each value of a reference state allows.

    That is min(relative |value| + absolute, cap), by species. The caller fills those in place.
    """

    def __init__(self, reductions: Reductions, measure: float) -> None:
        self._reductions, self._parallel = reductions, reductions.comm.size > 1
        species = reductions.shape[1]
        self._limits, self._sums = np.zeros((4, species)), np.zeros(species + 1)
        self.relative, self.absolute, self.cap, self.mean_scale = self._limits
        self._fixed = reductions.count, address(self._limits), reductions.volumes_at, measure
        self._sums_at = address(self._sums)

    def refer_to(self, state: Floats) -> None:
        """It must stay as it is while it is the reference."""
        self._state, self._state_at = state, self._reductions.at(state)

    def allowed(self, out: Floats) -> None:
        reductions = self._reductions
        reductions.c.allowed_errors(*self._fixed[:2], self._state_at, reductions.at(out))

    def squares(
        self,
        weights: Sequence[float] | Floats,
        states: Sequence[Floats] | Floats,
        exempt: NDArray[np.bool_] | None,
        means_apart: bool,
    ) -> float:
        """The sum over all values of the scaled squares of Σ weights states. Collective."""
        reductions = self._reductions
        if isinstance(states, np.ndarray):
            first = reductions.at(states)
            places = [first + k * states.strides[0] for k in range(len(states))]
        else:
            states = [np.ascontiguousarray(each) for each in states]
            places = [reductions.at(each) for each in states]
        used = [term for term in zip(weights, places, strict=True) if term[0]] or [(0, places[0])]
        factors, pointers = (
            array(*each) for each in zip("dQ", zip(*used, strict=True), strict=True)
        )
        terms = len(used), factors.buffer_info()[0], pointers.buffer_info()[0]
        given = *self._fixed, self._state_at, None if exempt is None else address(exempt), *terms
        for apart in range(1 + means_apart):
            reductions.c.scaled_squares(*given, self._sums_at, apart)
            if self._parallel:
                reductions.comm.Allreduce(MPI.IN_PLACE, self._sums)
        return float(self._sums[-1])
