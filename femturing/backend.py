"""Import this before DOLFINx, PETSc or SLEPc.

The `dolfinx-solver` wheel must load its MPI first. Conda, Spack and Docker builds have no such
module and need nothing.
"""

import importlib
import importlib.util

if importlib.util.find_spec("dolfinx_solver"):
    importlib.import_module("dolfinx_solver")
