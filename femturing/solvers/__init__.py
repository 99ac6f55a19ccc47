"""Numerical methods for a discrete system: linear solves, time steps, eigenvalues and branches."""

import femturing.core.backend  # noqa: F401
