"""The commands simulate and resume."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from femturing.app.cli.launch import is_root
from femturing.app.cli.options import (
    boundary_options,
    end_time,
    json_option,
    mesh_options,
    model_options,
    number,
    out_option,
    overwrite_option,
    path,
    ranks_option,
)
from femturing.app.cli.output import Answer
from femturing.app.cli.progress import showing_progress
from femturing.app.cli.run_options import checkpoint_option, run_options
from femturing.core.errors import InputError, warn
from femturing.core.importing import importing

if TYPE_CHECKING:
    from femturing.model import Model
    from femturing.studies.run import Run


def _points(_ctx: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Any:
    try:
        return [[number(part) for part in text.split(",")] for text in texts] or None
    except ValueError as error:
        raise click.BadParameter(f"{error} Give one number for each coordinate.") from None


@click.command("simulate")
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
    "--accuracy",
    type=number,
    metavar="A",
    help="Repeat the run until its error is within this share of the pattern, such as 0.01.",
)
@click.option(
    "--probe",
    "probes",
    metavar="X,Y",
    multiple=True,
    callback=_points,
    help="Follow every species at this point. Repeatable.",
)
@out_option("Folder for the results. Default: a new runs/MODEL-N.")
@overwrite_option("the results that --out holds")
@checkpoint_option("300")
@json_option
def simulate_command(model: "Model", out: Path | None = None, **options: Any) -> Answer:
    """Simulate MODEL, and leave a picture, ParaView files and a time series in a folder.

    MODEL is a built-in name, name:preset, or a model file.
    """
    with showing_progress("t") as progress:
        with importing():
            from femturing.app.cli.folders import fresh_folder

        with (
            nullcontext(out) if out else fresh_folder(model.name) as folder,
            _offering_resume(folder),
        ):
            run = _simulate(model, out=folder, progress=progress, **options)
    return _answer(run, folder)


@contextmanager
def _offering_resume(folder: Path) -> Iterator[None]:
    with importing():
        from femturing.studies.run.folder import CHECKPOINT

    try:
        yield
    except KeyboardInterrupt:
        if is_root() and (folder / CHECKPOINT).exists():
            click.echo(f"To go on: femturing resume {shlex.quote(str(folder))}", err=True)
        raise


def _answer(run: "Run", folder: Path) -> Answer:
    from femturing.studies.run.folder import CONVERGENCE, INDEX, PICTURE

    figure = folder / CONVERGENCE if run.error else None
    return Answer.of(run, picture=folder / PICTURE, convergence=figure, paraview=folder / INDEX)


def _simulate(model: "Model", point: int | None = None, **options: Any) -> "Run":
    with importing():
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


@click.command("resume")
@click.argument("folder", metavar="DIR", type=path)
@click.option(
    "--until",
    type=end_time,
    metavar="T|steady",
    help="A new end time, which may extend a finished run. Default: the run's own.",
)
@checkpoint_option("the run's own")
@ranks_option
@json_option
def resume_command(folder: Path, **options: Any) -> Answer:
    """Go on with the run in DIR from its checkpoint, on any number of ranks."""
    with showing_progress("t") as progress, _offering_resume(folder):
        from femturing.studies.run.simulation import resume

        run = resume(folder, progress=progress, **options)
    assert run.folder is not None
    return _answer(run, run.folder)
