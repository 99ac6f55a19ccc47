"""Share tasks among ranks with mpi4py.futures, while rank 0 works too."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any

from mpi4py import MPI
from mpi4py.futures import MPICommExecutor

from femturing.core.parallel import collectively

POLL_SECONDS = 0.01

# Every rank builds its own, so that no model or mesh has to be pickled.
_work: Callable[[Any], bool]


def share[T](
    comm: MPI.Comm, work: Callable[[T], bool], tasks: Sequence[T], tick: Callable[[], None]
) -> None:
    """Call `work` once for each task, on whichever rank is free, until it returns False.

    Rank 0 calls `tick` after each task. Collective.
    """
    global _work
    if comm.size == 1:
        for task in tasks:
            if not work(task):
                break
            tick()
        return
    _work = work
    try:
        with collectively(comm), MPICommExecutor(comm, backoff=POLL_SECONDS) as executor:  # type: ignore[arg-type]
            if executor is not None:
                _lead(executor, tasks, tick)
    finally:
        del _work


def _perform(task: Any) -> bool:
    return _work(task)


def _lead(executor: Any, tasks: Sequence[Any], tick: Callable[[], None]) -> None:
    """The executor's thread feeds the other ranks. This one takes what they have not started."""
    stop, ticking = threading.Event(), threading.Lock()

    def count(completed: bool) -> None:
        with ticking:
            tick() if completed else stop.set()

    def collect(future: Future[bool]) -> None:
        if not future.cancelled():
            count(future.exception() is None and future.result())

    futures = [executor.submit(_perform, task) for task in tasks]
    try:
        for future in futures:
            future.add_done_callback(collect)
        # A run calls MPI too, which only this level allows beside the executor's thread.
        may_work = MPI.Query_thread() == MPI.THREAD_MULTIPLE
        for task, future in zip(tasks, futures, strict=True):
            if stop.is_set():
                break
            if not may_work:
                wait([future])
            elif future.cancel():
                count(_work(task))
    finally:
        started = [future for future in futures if not future.cancel()]
    for future in started:
        future.result()
