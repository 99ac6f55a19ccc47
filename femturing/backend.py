"""Import this before MPI, DOLFINx, PETSc or SLEPc in a program of your own. It starts MPI."""

import femturing.core.backend  # noqa: F401
