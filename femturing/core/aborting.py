"""End all ranks with one message, when an error may have struck only some of them."""

import os
import sys
import time
from collections.abc import Callable
from functools import partial
from types import TracebackType

from mpi4py import MPI

from femturing.core.errors import FemturingError

PATIENCE = 2.0  # seconds to wait for the other ranks to fail too
PATIENCE_IF_EXPECTED = 10.0  # femturing raises its own errors on all ranks
_TAG = 32767  # the highest that every MPI allows


def end_all_ranks(error: BaseException, tell: Callable[[], None], status: int) -> None:
    """Call `tell` on one rank. Return if all ranks have failed, else abort them with `status`."""
    world = MPI.COMM_WORLD
    patience = PATIENCE_IF_EXPECTED if isinstance(error, FemturingError) else PATIENCE
    # Staggered, so that the first rank to give up aborts the others before they speak.
    if _all_arrive(world, patience + min(world.rank, 20) / 2):
        if world.rank == 0:
            tell()
        return
    try:
        tell()
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass the message on
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
    finally:
        world.Abort(status)


def abort_on_uncaught_errors() -> None:
    """Otherwise a script's failed rank waits for the others to end, and they wait for it."""
    former = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        tell = partial(former, kind, error, trace)
        if MPI.Is_finalized():
            tell()
        else:
            end_all_ranks(error, tell, status=1)

    if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        sys.excepthook = hook


def _all_arrive(comm: MPI.Comm, seconds: float) -> bool:
    """A barrier that gives up. A collective call would be mixed up with those of working ranks."""
    deadline = time.monotonic() + seconds

    def hear(rank: int) -> bool:
        message = comm.Irecv(bytearray(), rank, _TAG)
        while not message.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    if comm.rank > 0:
        comm.Isend(b"", 0, _TAG).Free()
        return hear(0)
    others = range(1, comm.size)
    if not all(hear(rank) for rank in others):
        return False
    for rank in others:
        comm.Send(b"", rank, _TAG)
    return True
