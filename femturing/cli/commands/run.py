"""femturing run"""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from femturing.cli.options import (
    boundary_options,
    json_option,
    mesh_options,
    model_options,
    run_options,
)
from femturing.cli.output import Answer
from femturing.cli.progress import showing_progress

if TYPE_CHECKING:
    from femturing.model import Model


@click.command("run")
@model_options
@mesh_options
@boundary_options
@run_options
@click.option(
    "--seed", type=int, metavar="N", help="Seed of the noise. Default: the preset's, else 0."
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Folder for the results. Default: a new runs/MODEL-N.",
)
@click.option("--overwrite", is_flag=True, help="Replace the results that --out holds.")
@json_option
def command(model: "Model", out: Path | None = None, **options: Any) -> Answer:
    """Simulate MODEL, and leave a picture, ParaView files and a time series in a folder.

    MODEL is a built-in name, name:preset, or a model file.
    """
    with showing_progress("t") as progress:
        from femturing.cli.folders import fresh_folder
        from femturing.results.folder import INDEX, PICTURE
        from femturing.simulation import simulate

        with nullcontext(out.expanduser()) if out else fresh_folder(model.name) as folder:
            run = simulate(model, out=folder, progress=progress, **options)
    picture, paraview = folder / PICTURE, folder / INDEX
    return Answer(
        run.to_dict() | {"picture": picture.absolute(), "paraview": paraview.absolute()},
        f"{run}\nPicture: {picture}\nParaView: {paraview}",
    )
