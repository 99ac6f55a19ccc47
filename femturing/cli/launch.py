"""Start the command under MPI. Nothing here may initialise MPI."""

import os
import shutil
import sysconfig

from femturing.errors import InputError


def prepare_environment() -> None:
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("UCX_TLS", "self,sm,tcp")


def find_mpiexec() -> str:
    """This environment's mpiexec comes first: another may belong to a different MPI."""
    found = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
    if found is None:
        raise InputError("--ranks needs mpiexec, and there is none in this environment or on PATH.")
    return found
