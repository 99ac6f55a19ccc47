"""Preconditioners and direct solves for a system's operator."""
