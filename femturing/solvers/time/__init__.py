"""Advance a discrete system in time."""

import femturing.core.backend  # noqa: F401
