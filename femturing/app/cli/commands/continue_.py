"""femturing continue"""

from pathlib import Path
from typing import Any

import click

from femturing.app.cli.options import (
    boundary_options,
    given,
    json_option,
    mesh_options,
    number,
    out_option,
    overwrite_option,
    run_or_model,
    state_options,
    vary_option,
)
from femturing.app.cli.output import Answer
from femturing.app.cli.progress import showing_progress
from femturing.core.importing import importing


@click.command("continue")
@click.argument("source", metavar="MODEL|RUN")
@vary_option()
@click.option(
    "--switch",
    type=int,
    default=1,
    metavar="N",
    help="Follow N further branches, first onset first. Default: 1.",
)
@state_options
@mesh_options
@boundary_options
@click.option(
    "--step",
    type=number,
    metavar="LENGTH",
    help="The longest step, where the range and each species' size count as 1. Default: 0.05.",
)
@click.option(
    "--max-points",
    type=int,
    metavar="N",
    help="The most steps in each direction along a branch. Default: 200.",
)
@out_option("Folder for the results; a second call goes on there. Default: runs/MODEL-P-diagram.")
@overwrite_option("the diagram that --out holds")
@json_option
def command(
    source: str, changes: dict[str, str] | None, out: Path | None, **options: Any
) -> Answer:
    """Follow the steady states of MODEL, or the pattern of RUN, as one parameter varies.

    MODEL is a built-in name, name:preset, or a model file. RUN is a run folder.
    --vary scale varies the size of the domain.
    """
    with showing_progress("points") as progress:
        with importing():
            from femturing.app.cli.folders import diagram_folder
            from femturing.studies.diagram import continue_branches
            from femturing.studies.diagram.folder import PICTURE, TABLE

        folder = out or diagram_folder(Path(source).stem, options["vary"])
        steps = continue_branches(run_or_model(source, changes), out=folder, **given(options))
        for point in steps:
            progress(point.number + 1, None)
    return Answer.of(steps.diagram, picture=folder / PICTURE, table=folder / TABLE)
