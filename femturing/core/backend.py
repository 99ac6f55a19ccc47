"""Import this before MPI, DOLFINx, PETSc or SLEPc. It starts MPI.

The `dolfinx-solver` wheel must load its MPI first. Conda, Spack and Docker builds have no such
module.
"""

import importlib
import importlib.util

from femturing.core.launcher import choose_transports


def _start() -> None:
    choose_transports()
    if importlib.util.find_spec("dolfinx_solver"):
        importlib.import_module("dolfinx_solver")

    from femturing.core.aborting import abort_on_uncaught_errors  # It imports MPI.

    abort_on_uncaught_errors()


_start()
