"""femturing continue"""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from femturing.cli.options import (
    boundary_options,
    json_option,
    mesh_options,
    number,
    state_options,
)
from femturing.cli.output import Answer
from femturing.cli.progress import showing_progress
from femturing.cli.varying import vary_option
from femturing.errors import InputError


@click.command("continue")
@click.argument("source", metavar="MODEL|RUN")
@vary_option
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
    "--most-points",
    type=int,
    metavar="N",
    help="The most steps in each direction along a branch. Default: 200.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Folder for the results; the same command goes on there. Default: runs/MODEL-P-diagram.",
)
@click.option("--overwrite", is_flag=True, help="Replace the diagram that --out holds.")
@json_option
def command(
    source: str, changes: dict[str, str] | None, out: Path | None, **options: Any
) -> Answer:
    """Follow the steady states of MODEL, or the pattern of RUN, as one parameter varies.

    MODEL is a built-in name, name:preset, or a model file. RUN is a run folder.
    --vary scale varies the size of the domain.
    """
    with showing_progress("points") as progress:
        from femturing.cli.folders import diagram_folder
        from femturing.diagrams import continue_branches
        from femturing.diagrams.folder import PICTURE, TABLE
        from femturing.model import load_model
        from femturing.spectra.coupled import names_run

        if click.get_current_context().get_parameter_source("degree") is ParameterSource.DEFAULT:
            del options["degree"]
        if changes and names_run(source):
            raise InputError("A run's state belongs to its own parameters: leave out --set.")
        subject = load_model(source).with_parameters(changes) if changes else source
        folder = out.expanduser() if out else diagram_folder(Path(source).stem, options["vary"])
        given = {name: value for name, value in options.items() if value is not None}
        steps = continue_branches(subject, out=folder, **given)
        for point in steps:
            progress(point.number + 1, None)
    diagram, picture, table = steps.diagram, folder / PICTURE, folder / TABLE
    return Answer(
        diagram.to_dict() | {"picture": picture.absolute(), "table": table.absolute()},
        f"{diagram}\nPicture: {picture}\nTable: {table}",
    )
