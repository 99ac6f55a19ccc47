"""Eigenvalues of the discrete system, with SLEPc."""

import femturing.core.backend  # noqa: F401
