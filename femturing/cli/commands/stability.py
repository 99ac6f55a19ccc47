"""femturing stability"""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from femturing.cli.options import (
    boundary_options,
    json_option,
    mesh_options,
    state_options,
)
from femturing.cli.output import Answer
from femturing.errors import InputError


@click.command("stability")
@click.argument("source", metavar="RUN|MODEL")
@state_options
@mesh_options
@boundary_options
@click.option(
    "--count",
    type=int,
    default=6,
    metavar="N",
    help="Find at least N eigenvalues, and count all that grow. Default: 6.",
)
@click.option(
    "--polish",
    is_flag=True,
    help="First turn the run's last state into the steady state beside it, by Newton's method.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Folder for a picture, the numbers, and the state and modes for ParaView.",
)
@click.option("--overwrite", is_flag=True, help="Replace the results that --out holds.")
@json_option
def command(
    source: str, changes: dict[str, str] | None, out: Path | None, **options: Any
) -> Answer:
    """Find the rightmost eigenvalues about the last state of RUN, or the steady state of MODEL.

    RUN is a run folder. MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.model import load_model
    from femturing.spectra.coupled import names_run, stability
    from femturing.spectra.folder import INDEX, picture_name

    if click.get_current_context().get_parameter_source("degree") is ParameterSource.DEFAULT:
        del options["degree"]
    if changes and names_run(source):
        raise InputError("A run's state belongs to its own parameters: leave out --set.")
    subject = load_model(source).with_parameters(changes) if changes else source
    result = stability(subject, out=out, **options)
    if out is None:
        return Answer(result.to_dict(), str(result))
    picture, paraview = out.expanduser() / picture_name("stability"), out.expanduser() / INDEX
    return Answer(
        result.to_dict() | {"picture": picture.absolute(), "paraview": paraview.absolute()},
        f"{result}\nPicture: {picture}\nParaView: {paraview}",
    )
