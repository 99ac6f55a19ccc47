"""Advance a discrete system in time."""

import femturing.backend  # noqa: F401
