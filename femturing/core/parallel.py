"""Working on several ranks: errors that all of them raise, and one BLAS thread for each."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from typing import Protocol

import femturing.core.backend  # noqa: F401

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from femturing.core.errors import ComputationError, FemturingError, warn


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Run a block that does not communicate. If it fails on any rank, it raises on every rank."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = [found for found in comm.allgather(_portable(failure)) if found is not None]
    if failure is not None:
        raise failure
    if failures:
        raise failures[0]


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Run `task` on rank 0 alone; the other ranks get None. Collective."""
    with collectively(comm):
        result = task() if comm.rank == 0 else None
    return result


def from_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 and give every rank its result. Collective."""
    result: T = comm.bcast(on_root(comm, task))
    return result


class Closable(Protocol):
    def close(self) -> None: ...


@contextmanager
def closing_together[T: Closable](comm: MPI.Comm, thing: T) -> Iterator[T]:
    """Like `contextlib.closing`, for a `close` that is collective.

    An unforeseen error may be this rank's alone. Closing would then hang, so it is left out.
    """
    try:
        yield thing
    except BaseException as error:
        if comm.size == 1 or isinstance(error, FemturingError):
            thing.close()
        raise
    thing.close()


@contextmanager
def single_threaded() -> Iterator[None]:
    """BLAS threads spin against other ranks, and slow a run tenfold. A user's own count stands."""
    chosen = os.environ.keys() & {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"}
    with nullcontext() if chosen else _thread_pools(len(sys.modules)).limit(limits=1):
        yield


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done again only when more modules are loaded."""
    return ThreadpoolController()


def warn_once(comm: MPI.Comm, message: str) -> None:
    if comm.rank == 0:
        warn(message)


def _portable(error: Exception | None) -> Exception | None:
    # Other libraries' exceptions may not survive pickling.
    if error is None or isinstance(error, FemturingError | OSError):
        return error
    return ComputationError(f"{type(error).__name__}: {error}")
