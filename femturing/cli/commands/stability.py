"""femturing stability"""

from pathlib import Path
from typing import Any

import click

from femturing.cli.options import (
    boundary_options,
    json_option,
    mesh_options,
    out_option,
    overwrite_option,
    run_or_model,
    state_options,
)
from femturing.cli.output import Answer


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
@out_option("Folder for a picture, the numbers, and the state and modes for ParaView.")
@overwrite_option("the results that --out holds")
@json_option
def command(
    source: str, changes: dict[str, str] | None, out: Path | None, **options: Any
) -> Answer:
    """Find the rightmost eigenvalues about the last state of RUN, or the steady state of MODEL.

    RUN is a run folder. MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.spectra.coupled import stability
    from femturing.spectra.folder import INDEX, picture_name

    result = stability(run_or_model(source, changes), out=out, **options)
    if out is None:
        return Answer.of(result)
    return Answer.of(result, picture=out / picture_name("stability"), paraview=out / INDEX)
