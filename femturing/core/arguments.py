"""Check one argument, and name it if it is refused."""

import math
from numbers import Integral, Real
from typing import Any

from femturing.core.errors import InputError

POSITIVE = 1e-300  # as a lower limit


class _Default:
    """Marks a function's default, which is otherwise equal to the same value given by a user."""


class DefaultInt(int, _Default):
    pass


class DefaultFloat(float, _Default):
    pass


class DefaultStr(str, _Default):
    pass


def is_given(value: object) -> bool:
    return value is not None and not isinstance(value, _Default)


def check_flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_real(what: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"The {what} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        least = "positive" if low == POSITIVE else f"at least {low:g}"
        limits = least if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"The {what} must be {limits}, not {value!r}.")
    return float(value)


def check_whole(what: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"The {what} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)
