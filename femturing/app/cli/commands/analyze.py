"""femturing analyze"""

from typing import Any

import click

from femturing.app.cli.options import drawing_result, json_option, model_options
from femturing.app.cli.values import assignments, number
from femturing.core.errors import unknown

PLACE = ("x", "y", "z", "t")


@click.command("analyze")
@model_options
@click.option(
    "--at",
    metavar="x=1,y=2",
    multiple=True,
    callback=assignments(number, ","),
    help="Freeze coefficients that vary in x, y, z or t here. Those left out are 0.",
)
@drawing_result("the phase portrait, time series and dispersion curve")
@json_option
def command(at: dict[str, float] | None, **options: Any) -> object:
    """Find the equilibria of MODEL, their stability and the unstable band.

    MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.theory.analysis import analyze

    for name in at or ():
        if name not in PLACE:
            raise unknown("coordinate", name, PLACE)
    return analyze(at=[at.get(name, 0) for name in PLACE] if at else None, **options)
