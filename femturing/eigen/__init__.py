"""Eigenvalues of the discrete system, with SLEPc."""

import femturing.backend  # noqa: F401
