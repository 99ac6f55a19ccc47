"""A model and a mesh as a discrete system, M u' = F(t, u)."""

import femturing.core.backend  # noqa: F401
