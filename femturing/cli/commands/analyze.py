"""femturing analyze"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from femturing.cli.launch import is_root
from femturing.cli.options import assignments, json_option, model_options, number
from femturing.cli.output import Answer
from femturing.errors import unknown

if TYPE_CHECKING:
    from femturing.model import Model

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
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Save the phase portrait, time series and dispersion curve as PNG, PDF or SVG.",
)
@json_option
def command(
    model: "Model", near: dict[str, float] | None, at: dict[str, float] | None, plot: Path | None
) -> Answer:
    """Find the equilibria of MODEL, their stability and the unstable band.

    MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.theory.analysis import analyze

    for name in at or ():
        if name not in PLACE:
            raise unknown("coordinate", name, PLACE)
    result = analyze(model, near=near, at=[at.get(name, 0) for name in PLACE] if at else None)
    if plot is None:
        return Answer(result.to_dict(), str(result))
    if is_root():
        result.plot(plot)
    return Answer(result.to_dict() | {"picture": plot.absolute()}, f"{result}\n\nPicture: {plot}")
