"""femturing run"""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from femturing.cli.launch import is_root
from femturing.cli.options import (
    Function,
    boundary_options,
    json_option,
    mesh_options,
    model_options,
    number,
    run_options,
)
from femturing.cli.output import Answer
from femturing.cli.progress import showing_progress
from femturing.errors import InputError, warn

if TYPE_CHECKING:
    from femturing.model import Model
    from femturing.results import Run


def checkpoint_option(default: str) -> Function:
    return click.option(
        "--checkpoint-seconds",
        type=number,
        metavar="S",
        help=f"Wall time between checkpoints. Default: {default}.",
    )


@click.command("run")
@model_options
@mesh_options
@boundary_options
@run_options
@click.option(
    "--point",
    type=int,
    metavar="N",
    help="Start from this point of the diagram in --initial-from, at its parameter value.",
)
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
@checkpoint_option("300")
@json_option
def command(model: "Model", out: Path | None = None, **options: Any) -> Answer:
    """Simulate MODEL, and leave a picture, ParaView files and a time series in a folder.

    MODEL is a built-in name, name:preset, or a model file.
    """
    with showing_progress("t") as progress:
        from femturing.cli.folders import fresh_folder

        with (
            nullcontext(out.expanduser()) if out else fresh_folder(model.name) as folder,
            offering_resume(folder),
        ):
            run = _simulate(model, out=folder, progress=progress, **options)
    return answer(run, folder)


@contextmanager
def offering_resume(folder: Path) -> Iterator[None]:
    from femturing.results.folder import CHECKPOINT

    try:
        yield
    except KeyboardInterrupt:
        if is_root() and (folder / CHECKPOINT).exists():
            click.echo(f"To go on: femturing resume {shlex.quote(str(folder))}", err=True)
        raise


def answer(run: "Run", folder: Path) -> Answer:
    from femturing.results.folder import INDEX, PICTURE

    picture, paraview = folder / PICTURE, folder / INDEX
    return Answer(
        run.to_dict() | {"picture": picture.absolute(), "paraview": paraview.absolute()},
        f"{run}\nPicture: {picture}\nParaView: {paraview}",
    )


def _simulate(model: "Model", point: int | None = None, **options: Any) -> "Run":
    from femturing.simulation import simulate

    if point is None:
        return simulate(model, **options)
    if not isinstance(folder := options.pop("initial", None), Path):
        raise InputError("--point needs --initial-from DIR, the folder of a diagram.")

    from femturing.diagrams import load_diagram

    context, diagram = click.get_current_context(), load_diagram(folder)
    if context.get_parameter_source("degree") is ParameterSource.DEFAULT:
        del options["degree"]
    changes = context.params["changes"] or {}
    model = diagram.model_at(point, model).with_parameters(changes)
    own = diagram.model_at(point).parameters
    differing = [
        f"{name} = {value:g}, not {model.parameters[name]:g}"
        for name, value in own.items()
        if name not in changes and model.parameters.get(name, value) != value
    ]
    if differing:
        warn(f"The point is not steady in this model: the diagram has {'; '.join(differing)}.")
    return diagram.simulate(point, model, **options)
