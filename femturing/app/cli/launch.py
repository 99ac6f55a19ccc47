"""How this process was started, and whether it has to start again under MPI.

Importing this does not initialise MPI: the environment has to be settled first.
"""

import os
import shutil
import sysconfig

from femturing.core.errors import InputError, warn
from femturing.core.launcher import choose_transports, may_span_machines, place

_LARGEST_REUSED = 31 << 20  # bytes: glibc adapts up to 32 MiB

_joined = False


class NeedsRanks(Exception):
    """Asks `main` to start the same command again under mpiexec."""

    def __init__(self, count: int) -> None:
        self.count = count


def is_root() -> bool:
    return place()[0] == 0


def prepare_environment() -> None:
    """Prepare the allocator, and set what BLAS and MPI read. The user's own settings stand."""
    threads = os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", threads)
    choose_transports()
    # glibc gives a freed block back to the system unless it has freed a larger one before. After
    # this one, which is never touched, temporary arrays reuse memory and fault in no new pages.
    bytes(_LARGEST_REUSED)


def join_ranks() -> None:
    """Under a launcher, start MPI and check that it sees the other ranks."""
    global _joined
    size = place()[1]
    if size == 1:
        return
    from mpi4py import MPI

    if MPI.COMM_WORLD.size != size:
        raise InputError(
            f"The launcher started {size} processes, but MPI sees {MPI.COMM_WORLD.size}: the "
            "launcher belongs to another MPI. Use --ranks, this environment's own mpiexec, or "
            "srun --mpi=pmi2."
        )
    _joined = True


def has_joined() -> bool:
    """Whether MPI is running, with other ranks."""
    return _joined


def require_ranks(count: int) -> None:
    """Return only if the command is running on `count` ranks."""
    size = place()[1]
    if count == size:
        return
    if size > 1 or "PMI_SIZE" in os.environ:
        raise InputError(f"--ranks is {count}, but the launcher started {size}. Leave --ranks out.")
    cores = os.cpu_count() or 1
    if count > cores and not may_span_machines():
        excess = f"--ranks {count} is more than this machine's {cores} cores"
        if count > max(16, 2 * cores):
            raise InputError(f"{excess}. To use several machines, start it with mpiexec or srun.")
        warn(f"{excess}, which will be slow.")
    raise NeedsRanks(count)


def find_mpiexec() -> str:
    """This environment's mpiexec comes first: another may belong to a different MPI."""
    found = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
    if found is None:
        raise InputError("--ranks needs mpiexec, and there is none in this environment or on PATH.")
    return found
