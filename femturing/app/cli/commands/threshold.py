"""femturing threshold"""

from typing import Any

import click

from femturing.app.cli.options import drawing_result, json_option, model_options, vary_option
from femturing.app.cli.values import number


@click.command("threshold")
@model_options
@vary_option()
@click.option("--k2", type=number, metavar="K", help="Examine only the mode with this k².")
@drawing_result("a bifurcation diagram")
@json_option
def command(**options: Any) -> object:
    """Find the Turing, Hopf, wave and fold thresholds of MODEL as one parameter varies.

    MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.theory.thresholds import threshold

    return threshold(**options)
