"""Hold back Ctrl-C and SIGTERM until all ranks are between two steps."""

import signal
import threading
from types import FrameType
from typing import Any

from mpi4py import MPI

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupts:
    """On leaving, the signal goes to its former handler. A second one is not held back."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._former: dict[int, Any] = {}
        self._caught = 0

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._former[number] = signal.signal(number, self._catch)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._restore()
        if self._caught and kind is None:
            signal.raise_signal(self._caught)

    def requested(self) -> bool:
        """Collective."""
        anywhere = self._comm.allreduce(self._caught, MPI.MAX)
        self._caught = self._caught or anywhere
        return bool(anywhere)

    def _catch(self, number: int, _: FrameType | None) -> None:
        # A terminal and mpiexec both pass on the same Ctrl-C, so under MPI two mean nothing.
        if self._caught and self._comm.size == 1:
            self._restore()
            signal.raise_signal(number)
        self._caught = number

    def _restore(self) -> None:
        for number, handler in self._former.items():
            signal.signal(number, handler)
