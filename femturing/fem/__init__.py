"""A model and a mesh as a discrete system, M u' = F(t, u), and linear solvers for it."""

import femturing.core.backend  # noqa: F401
