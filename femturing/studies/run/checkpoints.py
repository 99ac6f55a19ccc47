"""When to take a checkpoint."""

import math
import time
from numbers import Real

from mpi4py import MPI

from femturing.core.errors import InputError

DEFAULT_SECONDS = 300.0


def check_interval(seconds: object) -> float:
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not float(seconds) >= 0:
        raise InputError(
            f"The time between checkpoints must be zero or more seconds, not {seconds!r}."
        )
    return float(seconds)


class Timer:
    """Rank 0's clock decides, so that all ranks agree."""

    def __init__(self, comm: MPI.Comm, seconds: float) -> None:
        self._comm, self._seconds = comm, seconds
        self.restart()

    def restart(self) -> None:
        self._due = time.monotonic() + self._seconds

    def due(self) -> bool:
        """Collective."""
        return self._seconds < math.inf and bool(self._comm.bcast(time.monotonic() >= self._due))
