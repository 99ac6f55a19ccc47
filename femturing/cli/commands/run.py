"""femturing run"""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from femturing.cli.options import (
    assignments,
    boundary_options,
    json_option,
    mesh_options,
    model_options,
    number,
)
from femturing.cli.output import Answer
from femturing.cli.progress import showing_progress

if TYPE_CHECKING:
    from femturing.model import Model


def _end_time(text: str) -> float | str:
    if text.lower() == "steady":
        return "steady"
    try:
        return number(text)
    except ValueError as error:
        raise ValueError(f"{error} Give a time, or 'steady'.") from None


@click.command("run")
@model_options
@mesh_options
@boundary_options
@click.option(
    "--until",
    type=_end_time,
    metavar="T|steady",
    help="The end time, or 'steady' to stop at a settled pattern. Default: the preset's.",
)
@click.option(
    "--initial",
    metavar="NAME=EXPR",
    multiple=True,
    callback=assignments(str),
    help="A species' start: a formula in x, y and z, 'REGION:VALUE;...' or a raster. Repeatable. "
    "Default: the equilibrium.",
)
@click.option(
    "--initial-from",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Start from this run's last state, by default on its mesh.",
)
@click.option(
    "--noise",
    type=number,
    metavar="SIZE",
    help="Relative noise on the start. Default: 0.02 on an equilibrium, else 0.",
)
@click.option("--seed", type=int, metavar="N", help="Seed of the noise. Default: 0.")
@click.option(
    "--method",
    metavar="implicit|rkc|auto",
    help="Implicit (the default), stabilised explicit, or whichever is cheaper at the time.",
)
@click.option(
    "--assembly",
    type=click.Choice(["nodal", "form"]),
    help="Nodal kernels or the UFL weak form. Default: nodal wherever it applies.",
)
@click.option(
    "--tolerance", type=number, metavar="TOL", help="Error allowed in a step. Default: 1e-4."
)
@click.option("--step", type=number, metavar="DT", help="A fixed step, with no error control.")
@click.option("--allow-negative", is_flag=True, help="The species may be negative.")
@click.option(
    "--petsc", "petsc_options", metavar="OPTIONS", help="PETSc options, such as '-ksp_monitor'."
)
@click.option("--snapshots", type=int, metavar="N", help="How many states to store. Default: 50.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Folder for the results. Default: a new runs/MODEL-N.",
)
@click.option("--overwrite", is_flag=True, help="Replace the results that --out holds.")
@json_option
def command(model: "Model", out: Path | None, initial_from: Path | None, **options: Any) -> Answer:
    """Simulate MODEL, and leave a picture, ParaView files and a time series in a folder.

    MODEL is a built-in name, name:preset, or a model file.
    """
    given = {name: value for name, value in options.items() if value is not None}
    if initial_from is not None:
        if "initial" in given:
            raise click.UsageError("Give either --initial or --initial-from, not both.")
        given["initial"] = initial_from
    with showing_progress("t") as progress:
        from femturing.cli.folders import fresh_folder
        from femturing.results.folder import INDEX, PICTURE
        from femturing.simulation import simulate

        with nullcontext(out.expanduser()) if out else fresh_folder(model.name) as folder:
            run = simulate(model, out=folder, progress=progress, **given)
    picture, paraview = folder / PICTURE, folder / INDEX
    return Answer(
        run.to_dict() | {"picture": picture.absolute(), "paraview": paraview.absolute()},
        f"{run}\nPicture: {picture}\nParaView: {paraview}",
    )
