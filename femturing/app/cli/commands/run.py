"""The commands simulate, resume and sweep."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from femturing.app.cli import options as shared
from femturing.app.cli.launch import is_root
from femturing.app.cli.output import Answer
from femturing.app.cli.progress import showing_progress
from femturing.core.errors import InputError, warn

if TYPE_CHECKING:
    from femturing.model import Model
    from femturing.studies.run import Run


@click.command("simulate")
@shared.model_options
@shared.mesh_options
@shared.boundary_options
@shared.run_options
@click.option(
    "--point",
    type=int,
    metavar="N",
    help="Start from this point of the diagram in --initial-from, at its parameter value.",
)
@click.option(
    "--seed", type=int, metavar="N", help="Seed of the noise. Default: the preset's, else 0."
)
@shared.out_option("Folder for the results. Default: a new runs/MODEL-N.")
@shared.overwrite_option("the results that --out holds")
@shared.checkpoint_option("300")
@shared.json_option
def simulate_command(model: "Model", out: Path | None = None, **options: Any) -> Answer:
    """Simulate MODEL, and leave a picture, ParaView files and a time series in a folder.

    MODEL is a built-in name, name:preset, or a model file.
    """
    with showing_progress("t") as progress:
        from femturing.app.cli.folders import fresh_folder

        with (
            nullcontext(out) if out else fresh_folder(model.name) as folder,
            _offering_resume(folder),
        ):
            run = _simulate(model, out=folder, progress=progress, **options)
    return _answer(run, folder)


@contextmanager
def _offering_resume(folder: Path) -> Iterator[None]:
    from femturing.studies.run.folder import CHECKPOINT

    try:
        yield
    except KeyboardInterrupt:
        if is_root() and (folder / CHECKPOINT).exists():
            click.echo(f"To go on: femturing resume {shlex.quote(str(folder))}", err=True)
        raise


def _answer(run: "Run", folder: Path) -> Answer:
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


@click.command("resume")
@click.argument("folder", metavar="DIR", type=shared.path)
@click.option(
    "--until",
    type=shared.end_time,
    metavar="T|steady",
    help="A new end time, which may extend a finished run. Default: the run's own.",
)
@shared.checkpoint_option("the run's own")
@shared.ranks_option
@shared.json_option
def resume_command(folder: Path, **options: Any) -> Answer:
    """Go on with the run in DIR from its checkpoint, on any number of ranks."""
    with showing_progress("t") as progress, _offering_resume(folder):
        from femturing.studies.run.simulation import resume

        run = resume(folder, progress=progress, **options)
    assert run.folder is not None
    return _answer(run, run.folder)


def _axes(_ctx: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    axes = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        if not (name and values):
            raise click.BadParameter(f"{text!r} is not of the form P=1,2,5 or P=LO:HI:COUNT.")
        if name in axes:
            raise click.BadParameter(f"{name} comes twice. Give all its values at once.")
        axes[name] = values
    return axes


@click.command("sweep")
@shared.model_options
@click.option(
    "--vary",
    metavar="P=VALUES",
    multiple=True,
    callback=_axes,
    help="A parameter and its values: 1,2,5 or LO:HI:COUNT or LO:HI:COUNT:log. Repeatable.",
)
@click.option(
    "--seed",
    metavar="N,N|FIRST-LAST",
    multiple=True,
    help="Seeds of the noise, such as 0,1,2 or 0-9. Default: the preset's, else 0.",
)
@click.option(
    "--domain",
    metavar="SHAPE|FILE",
    multiple=True,
    help="A shape such as disk:10, or a file. Repeatable. Default: the preset's.",
)
@shared.meshing_options
@shared.boundary_options
@shared.run_options
@shared.out_option("Folder for the results. Default: runs/MODEL-sweep.")
@click.option("--keep-runs", is_flag=True, help="Store a whole run folder for each case.")
@click.option(
    "--time-limit",
    type=shared.number,
    metavar="SECONDS",
    help="Fail a case that takes longer than this.",
)
@click.option("--retry", is_flag=True, help="Run the failed cases again.")
@shared.overwrite_option("the sweep that --out holds")
@shared.json_option
def sweep_command(
    model: "Model", domain: Any, seed: tuple[str, ...], out: Path | None = None, **options: Any
) -> Answer:
    """Simulate MODEL over a grid of parameters, seeds and domains, and draw a phase diagram.

    Each case is a serial run, and --ranks N runs N at a time. The same command again goes on
    where it stopped. MODEL is a built-in name, name:preset, or a model file.
    """
    with showing_progress("cases") as progress:
        from femturing.app.cli.folders import sweep_folder
        from femturing.studies.sweep import sweep
        from femturing.studies.sweep.folder import DIAGRAM, TABLE

        if isinstance(domain, tuple):
            domains = list(domain) or None
        else:  # --scale and --lonlat have wrapped them all in one request.
            domains = [replace(domain, source=source) for source in domain.source or [None]]
        folder = out or sweep_folder(model.name)
        seeds = ",".join(seed) if seed else None
        result = sweep(
            model, domains=domains, seeds=seeds, out=folder, progress=progress, **options
        )
    return Answer.of(result, table=folder / TABLE, picture=folder / DIAGRAM)
