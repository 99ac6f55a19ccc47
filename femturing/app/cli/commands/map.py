"""femturing map"""

from typing import Any

import click

from femturing.app.cli.options import drawing_result, json_option, model_options, vary_two_options


@click.command("map")
@model_options
@vary_two_options
@click.option(
    "--resolution", type=int, default=81, metavar="N", help="Nodes along each axis. Default: 81."
)
@drawing_result("the map")
@json_option
def command(**options: Any) -> object:
    """Map the regimes of MODEL over two parameters, with the curves between them.

    MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.theory.regimes import regime_map

    return regime_map(**options)
