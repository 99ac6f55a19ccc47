"""femturing sweep"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from femturing.app.cli.options import (
    boundary_options,
    json_option,
    meshing_options,
    model_options,
    number,
    out_option,
    overwrite_option,
)
from femturing.app.cli.output import Answer
from femturing.app.cli.progress import showing_progress
from femturing.app.cli.run_options import run_options
from femturing.core.importing import importing

if TYPE_CHECKING:
    from femturing.model import Model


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
@model_options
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
@meshing_options
@boundary_options
@run_options
@out_option("Folder for the results. Default: runs/MODEL-sweep.")
@click.option("--keep-runs", is_flag=True, help="Store a whole run folder for each case.")
@click.option(
    "--time-limit", type=number, metavar="SECONDS", help="Fail a case that takes longer than this."
)
@click.option("--retry", is_flag=True, help="Run the failed cases again.")
@overwrite_option("the sweep that --out holds")
@json_option
def command(
    model: "Model", domain: Any, seed: tuple[str, ...], out: Path | None = None, **options: Any
) -> Answer:
    """Simulate MODEL over a grid of parameters, seeds and domains, and draw a phase diagram.

    Each case is a serial run, and --ranks N runs N at a time. The same command again goes on
    where it stopped. MODEL is a built-in name, name:preset, or a model file.
    """
    with showing_progress("cases") as progress:
        with importing():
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
