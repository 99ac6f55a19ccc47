"""Bring nodal values to rank 0 again and again, with the order worked out once."""

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.space import Space


class Gathering:
    """As `Space.gather`, at the cost of one message from each rank and one copy. Collective."""

    def __init__(self, space: Space) -> None:
        self.comm, self.size = space.comm, space.size
        self._counts = np.array(self.comm.allgather(space.owned))
        first = self._counts[: self.comm.rank].sum()
        self._sources = space.gather(first + np.arange(space.owned))

    def __call__(self, values: Floats) -> Floats | None:
        """All ranks' rows in canonical order on rank 0; None elsewhere."""
        joined = values = np.ascontiguousarray(values, dtype=np.float64)
        if self.comm.size > 1:
            if self._sources is None:
                self.comm.Gatherv(values, None)
            else:
                joined = np.empty((self._counts.sum(), *values.shape[1:]))
                self.comm.Gatherv(values, (joined, self._counts * int(np.prod(values.shape[1:]))))
        return None if self._sources is None else joined.take(self._sources, axis=0)
