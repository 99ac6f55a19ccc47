"""femturing map"""

from pathlib import Path
from typing import Any

import click

from femturing.cli.options import json_option, model_options
from femturing.cli.output import Answer
from femturing.cli.varying import vary_two_options


@click.command("map")
@model_options
@vary_two_options
@click.option(
    "--resolution", type=int, default=81, metavar="N", help="Nodes along each axis. Default: 81."
)
@click.option("--plot", type=click.Path(path_type=Path), metavar="FILE", help="Save the map.")
@json_option
def command(plot: Path | None, **options: Any) -> Answer:
    """Map the regimes of MODEL over two parameters, with the curves between them.

    MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.theory.regimes import regime_map

    result = regime_map(**options)
    if plot is None:
        return Answer(result.to_dict(), str(result))
    result.plot(plot)
    return Answer(result.to_dict() | {"picture": plot.absolute()}, f"{result}\n\nPicture: {plot}")
