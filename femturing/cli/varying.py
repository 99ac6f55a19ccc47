"""The options that name a parameter and the range over which it varies."""

import functools
from typing import Any

import click

from femturing.cli.values import Function, number


def vary_option(text: str = "The parameter to vary.", required: bool = True) -> Function:
    """Passes `vary`, a name, and `range`, a pair of numbers."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def single(names: tuple[str, ...], ranges: tuple, **others: Any) -> Any:
            if len(names) != len(ranges) or len(names) > 1:
                raise click.UsageError("Give --vary P --range LO HI together, once.")
            varied = {"vary": names[0], "range": ranges[0]} if names else {}
            return function(**varied, **others)

        return _repeatable(single, text, required)

    return decorate


def vary_two_options(function: Function) -> Function:
    """Passes `x` and `y`, each (name, low, high)."""

    @functools.wraps(function)
    def paired(names: tuple[str, ...], ranges: tuple, **others: Any) -> Any:
        if len(names) != 2 or len(ranges) != 2:
            raise click.UsageError("Give --vary P --range LO HI twice: for x, then for y.")
        return function(x=(names[0], *ranges[0]), y=(names[1], *ranges[1]), **others)

    return _repeatable(paired, "A parameter to vary. Give it twice: for x, then for y.")


def _repeatable(function: Function, description: str, required: bool = True) -> Function:
    # Click would keep only the last of a repeated single option, without a word.
    names = click.option(
        "--vary", "names", metavar="P", multiple=True, required=required, help=description
    )
    ranges = click.option(
        "--range",
        "ranges",
        type=number,
        nargs=2,
        metavar="LO HI",
        multiple=True,
        required=required,
        help="Its lowest and highest value.",
    )
    return names(ranges(function))
