"""Read the values of options."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from femturing.core.files import expanded

type Function = Callable[..., Any]


def number(text: str) -> float:
    """A finite number. Click names the option when this raises ValueError."""
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        raise ValueError(f"{text!r} is not a number.") from None
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a finite number.")
    return value


def end_time(text: str) -> float | str:
    if text.lower() == "steady":
        return "steady"
    try:
        return number(text)
    except ValueError as error:
        raise ValueError(f"{error} Give a time, or 'steady'.") from None


def path(text: str) -> Path:
    """The shell leaves ~ alone in --out=~/lake."""
    return expanded(text)


def assignments(read: Callable[[str], Any], separator: str | None = None) -> Function:
    """A callback that turns a repeatable NAME=VALUE option into a dict, or None if it is absent."""

    def collect(_ctx: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Any:
        values = {}
        for text in texts:
            for part in _split(text, separator) if separator else [text]:
                name, equals, value = (piece.strip() for piece in part.partition("="))
                if not (name and equals and value):
                    raise click.BadParameter(f"{text!r} is not of the form NAME=VALUE.")
                try:
                    values[name] = read(value)
                except ValueError as error:
                    raise click.BadParameter(f"{name}: {error}") from None
        return values or None

    return collect


def _split(text: str, separator: str) -> list[str]:
    """Only where a new NAME= follows, since a formula such as max(x, 1) has commas of its own."""
    return re.split(rf"{re.escape(separator)}(?=\s*\w+\s*=(?!=))", text)


def group(*decorators: Callable[[Function], Function]) -> Callable[[Function], Function]:
    """Several options as one decorator."""

    def decorate(function: Function) -> Function:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate
