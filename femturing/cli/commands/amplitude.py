"""femturing amplitude"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from femturing.cli.launch import is_root
from femturing.cli.options import json_option, model_options, number
from femturing.cli.output import Answer

if TYPE_CHECKING:
    from femturing.model import Model


@click.command("amplitude")
@model_options
@click.option("--vary", required=True, metavar="P", help="The parameter that crosses the onset.")
@click.option(
    "--range",
    "bounds",
    required=True,
    nargs=2,
    type=number,
    metavar="LO HI",
    help="Where to look for the onset.",
)
@click.option(
    "--value",
    type=number,
    metavar="V",
    help="Predict the pattern at this value of P. Default: the model's own.",
)
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Save the bifurcation diagram as PNG, PDF or SVG.",
)
@json_option
def command(
    model: "Model",
    near: dict[str, float] | None,
    vary: str,
    bounds: tuple[float, float],
    value: float | None,
    plot: Path | None,
) -> Answer:
    """Derive the amplitude equations of MODEL at a Turing onset, and predict the pattern.

    MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.theory.amplitudes import amplitude

    result = amplitude(model, vary, bounds, near=near, value=value)
    if plot is None:
        return Answer(result.to_dict(), str(result))
    if is_root():
        result.plot(plot)
    return Answer(result.to_dict() | {"picture": plot.absolute()}, f"{result}\n\nPicture: {plot}")
