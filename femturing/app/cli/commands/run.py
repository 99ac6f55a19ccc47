"""femturing run"""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from femturing.app.cli.launch import is_root
from femturing.app.cli.options import (
    boundary_options,
    json_option,
    mesh_options,
    model_options,
    out_option,
    overwrite_option,
)
from femturing.app.cli.output import Answer
from femturing.app.cli.progress import showing_progress
from femturing.app.cli.run_options import checkpoint_option, run_options
from femturing.core.errors import InputError, warn

if TYPE_CHECKING:
    from femturing.model import Model
    from femturing.studies.run import Run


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
@out_option("Folder for the results. Default: a new runs/MODEL-N.")
@overwrite_option("the results that --out holds")
@checkpoint_option("300")
@json_option
def command(model: "Model", out: Path | None = None, **options: Any) -> Answer:
    """Simulate MODEL, and leave a picture, ParaView files and a time series in a folder.

    MODEL is a built-in name, name:preset, or a model file.
    """
    with showing_progress("t") as progress:
        from femturing.app.cli.folders import fresh_folder

        with (
            nullcontext(out) if out else fresh_folder(model.name) as folder,
            offering_resume(folder),
        ):
            run = _simulate(model, out=folder, progress=progress, **options)
    return answer(run, folder)


@contextmanager
def offering_resume(folder: Path) -> Iterator[None]:
    from femturing.studies.run.folder import CHECKPOINT

    try:
        yield
    except KeyboardInterrupt:
        if is_root() and (folder / CHECKPOINT).exists():
            click.echo(f"To go on: femturing resume {shlex.quote(str(folder))}", err=True)
        raise


def answer(run: "Run", folder: Path) -> Answer:
    from femturing.studies.run.folder import INDEX, PICTURE

    return Answer.of(run, picture=folder / PICTURE, paraview=folder / INDEX)


def _simulate(model: "Model", point: int | None = None, **options: Any) -> "Run":
    from femturing.studies.run.simulation import simulate

    if point is None:
        return simulate(model, **options)
    if not isinstance(folder := options.pop("initial", None), Path):
        raise InputError("--point needs --initial-from DIR, the folder of a diagram.")

    from femturing.studies.diagram import load_diagram

    diagram = load_diagram(folder)
    changes = click.get_current_context().params["changes"] or {}
    model = diagram.model_at(point, model=model).with_parameters(changes)
    own = diagram.model_at(point).parameters
    differing = [
        f"{name} = {value:g}, not {model.parameters[name]:g}"
        for name, value in own.items()
        if name not in changes and model.parameters.get(name, value) != value
    ]
    if differing:
        warn(f"The point is not steady in this model: the diagram has {'; '.join(differing)}.")
    return diagram.simulate(point, model=model, **options)
