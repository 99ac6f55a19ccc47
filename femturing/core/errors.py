"""The errors and the warning that femturing raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable
from typing import Any


class FemturingError(Exception):
    """A failure whose message is meant for the user."""


class InputError(FemturingError, ValueError):
    """A model, domain or option cannot be used. Commands exit with status 2."""


class ComputationError(FemturingError, RuntimeError):
    """Valid input led to a computation that failed. Commands exit with status 1."""

    def __init__(self, message: str, run: Any = None) -> None:
        super().__init__(message)
        self.run = run
        """The Run or the Diagram as far as it got, else None."""


class FemturingWarning(UserWarning):
    """The result stands, but the user should know something about it."""


def warn(message: str) -> None:
    warnings.warn(message, FemturingWarning, stacklevel=2)


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest match and the choices."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Known: {', '.join(choices) or 'none'}.")
