"""femturing threshold"""

from typing import Any

import click

from femturing.cli.options import json_option, model_options
from femturing.cli.picture import drawing_result
from femturing.cli.values import number
from femturing.cli.varying import vary_option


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
