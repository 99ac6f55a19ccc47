"""femturing amplitude"""

from typing import Any

import click

from femturing.app.cli.options import drawing_result, json_option, model_options, vary_option
from femturing.app.cli.values import number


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
