"""Check the plain values that describe a model, whether they come from a file or from Python."""

import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from femturing.core.errors import InputError, unknown
from femturing.model.formula.parser import parse
from femturing.model.formula.symbols import Names, is_name, spelling


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where an InputError arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def table(value: object) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise InputError(f"Expected a table of names and values, not {_brief(value)}.")
    return dict(value)


def declared_name(kind: str, known: Iterable[str], name: object) -> str:
    """The known name that this one stands for."""
    (declared,) = table_of(kind, known, {str(name): None})
    return declared


def table_of(kind: str, known: Iterable[str], value: object) -> dict[str, Any]:
    """A table whose keys are all known, each spelt as it was declared."""
    declared, entries = Names(known), {}
    for key, entry in table(value).items():
        name = declared.find(key)
        if name is None:
            raise unknown(kind, key, declared)
        if name in entries:
            raise InputError(f"{name} is given twice.")
        entries[name] = entry
    return entries


def names(value: object) -> tuple[str, ...]:
    # A set is refused too: the order of the species matters.
    if not isinstance(value, list | tuple):
        raise InputError(f'Expected a list of names such as ["u", "v"], not {_brief(value)}.')
    seen = set()
    for name in value:
        if not isinstance(name, str) or not is_name(name):
            raise InputError(
                f"{_brief(name)} is not a name: use letters, digits and _, with no digit first."
            )
        if spelling(name) in seen:
            raise InputError(f"The name {name!r} is used twice.")
        seen.add(spelling(name))
    return tuple(value)


def real(value: object) -> float:
    """A finite number, or a formula without names such as "1/3"."""
    if isinstance(value, str):
        with within(f"Expected a number, not {_brief(value)}"):
            expr = parse(value)
        value = float(expr) if expr.is_number else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"Expected a number, not {_brief(value)}.")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"Expected a finite number, not {result}.")
    return result


def reals(entries: Mapping[str, object]) -> dict[str, float]:
    result = {}
    for name, value in entries.items():
        with within(name):
            result[name] = real(value)
    return result


def formula_text(value: object) -> str:
    if isinstance(value, str):
        # Saved as "\n", a line break before u could not be told from LaTeX's \nu.
        return re.sub(r"[\t\n\r\f]", " ", value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"Expected a formula in quotes or a number, not {_brief(value)}.")
    return repr(real(value)).removesuffix(".0")


def optional_text(key: str, value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    raise InputError(f"{key}: Expected text in quotes, not {_brief(value)}.")


def _brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
