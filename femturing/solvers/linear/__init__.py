"""Preconditioners and direct solves for a system's operator."""

import femturing.core.backend  # noqa: F401
