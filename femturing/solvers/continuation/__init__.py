"""Steady states, and branches of them as a parameter varies."""

import femturing.core.backend  # noqa: F401
