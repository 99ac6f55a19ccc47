"""femturing amplitude"""

from typing import Any

import click

from femturing.cli.options import json_option, model_options
from femturing.cli.picture import drawing_result
from femturing.cli.values import number
from femturing.cli.varying import vary_option


@click.command("amplitude")
@model_options
@vary_option("The parameter that crosses the onset.")
@click.option(
    "--value",
    type=number,
    metavar="V",
    help="Predict the pattern at this value of P. Default: the model's own.",
)
@drawing_result("the bifurcation diagram")
@json_option
def command(**options: Any) -> object:
    """Derive the amplitude equations of MODEL at a Turing onset, and predict the pattern.

    MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.theory.amplitudes import amplitude

    return amplitude(**options)
