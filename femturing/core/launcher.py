"""What the environment says about this process's launch. Importing this does not start MPI."""

import os

# The variables for the rank and the number of ranks under MPICH, Open MPI and srun.
_LAUNCHERS = [
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
]
_BATCH_JOBS = ["SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE"]


def place() -> tuple[int, int]:
    """This process's rank and the number of ranks, according to the launcher."""
    for rank, size in _LAUNCHERS:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def may_span_machines() -> bool:
    local = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or 1
    return int(local) < place()[1] or any(name in os.environ for name in _BATCH_JOBS)


def choose_transports() -> None:
    """Call before MPI starts. The user's own choice stands.

    UCX dies on some virtual machines while it probes their network cards. On a cluster it has to
    probe, to find the fast network.
    """
    if not may_span_machines():
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
