"""The --plot option."""

import functools
from pathlib import Path
from typing import Any

import click

from femturing.cli.launch import is_root
from femturing.cli.options import overwrite_option
from femturing.cli.output import Answer
from femturing.cli.values import Function, group, path


def plot_option(what: str) -> Function:
    text = f"Draw {what}, as .png, .pdf or .svg."
    return click.option("--plot", type=path, metavar="FILE", help=text)


def check_picture(plot: Path | None, overwrite: bool) -> None:
    """Refuse before the long work, not after it."""
    if plot is not None:
        from femturing.plots.figures import picture_format, writable

        picture_format(plot)
        writable(plot, overwrite)


def _drawing(function: Function) -> Function:
    @functools.wraps(function)
    def draw(plot: Path | None, overwrite: bool, **others: Any) -> Answer:
        check_picture(plot, overwrite)
        result = function(**others)
        if plot is not None and is_root():
            result.plot(plot)
        return Answer.of(result, picture=plot)

    return draw


def drawing_result(what: str) -> Function:
    """For a command that needs no mesh. It returns its result, and this makes the Answer."""
    return group(plot_option(what), overwrite_option("the file that --plot names"), _drawing)
