"""How this process was started, and whether it has to start again under MPI.

Importing this does not initialise MPI: the environment has to be settled first.
"""

import os
import shutil
import sysconfig
from typing import TYPE_CHECKING

from femturing.errors import InputError, warn

if TYPE_CHECKING:
    from mpi4py import MPI

# The variables for the rank and the number of ranks under MPICH, Open MPI and srun.
_LAUNCHERS = [
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
]
_BATCH_JOBS = ["SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE"]

_peers: "MPI.Comm | None" = None


class NeedsRanks(Exception):
    """Asks `main` to start the same command again under mpiexec."""

    def __init__(self, count: int) -> None:
        self.count = count


def place() -> tuple[int, int]:
    """This process's rank and the number of ranks, according to the launcher."""
    for rank, size in _LAUNCHERS:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def is_root() -> bool:
    return place()[0] == 0


def prepare_environment() -> None:
    """Set what BLAS and MPI read when they load. The user's own settings stand."""
    threads = os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", threads)
    # UCX dies on some virtual machines while it probes their network cards. On a cluster it has
    # to probe, to find the fast network.
    if not _may_span_machines():
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")


def join_ranks() -> None:
    """Under a launcher, start MPI and check that it sees the other ranks."""
    global _peers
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
    _peers = MPI.COMM_WORLD.Dup()


def peers() -> "MPI.Comm | None":
    """A communicator that no computation uses, or None if there are no other ranks."""
    return _peers


def require_ranks(count: int) -> None:
    """Return only if the command is running on `count` ranks."""
    size = place()[1]
    if count == size:
        return
    if size > 1 or "PMI_SIZE" in os.environ:
        raise InputError(f"--ranks is {count}, but the launcher started {size}. Leave --ranks out.")
    cores = os.cpu_count() or 1
    if count > cores and not _may_span_machines():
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


def _may_span_machines() -> bool:
    local = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or 1
    return int(local) < place()[1] or any(name in os.environ for name in _BATCH_JOBS)
