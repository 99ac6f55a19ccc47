"""The entry point that installed `femturing` scripts call."""

from femturing.app.cli import main

__all__ = ["main"]
