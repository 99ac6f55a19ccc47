"""femturing threshold"""

from pathlib import Path
from typing import Any

import click

from femturing.cli.options import json_option, model_options, number
from femturing.cli.output import Answer
from femturing.cli.varying import vary_option


@click.command("threshold")
@model_options
@vary_option
@click.option("--k2", type=number, metavar="K", help="Examine only the mode with this k².")
@click.option(
    "--plot", type=click.Path(path_type=Path), metavar="FILE", help="Save a bifurcation diagram."
)
@json_option
def command(plot: Path | None, **options: Any) -> Answer:
    """Find the Turing, Hopf, wave and fold thresholds of MODEL as one parameter varies.

    MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.theory.thresholds import threshold

    result = threshold(**options)
    if plot is None:
        return Answer(result.to_dict(), str(result))
    result.plot(plot)
    return Answer(result.to_dict() | {"picture": plot.absolute()}, f"{result}\n\nPicture: {plot}")
