"""Steady states, and branches of them as a parameter varies."""

import femturing.backend  # noqa: F401
