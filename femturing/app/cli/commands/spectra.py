"""The commands that examine steady states on a mesh: spectrum, stability and continue."""

from pathlib import Path
from typing import Any

import click

from femturing.app.cli import options as shared
from femturing.app.cli.output import Answer
from femturing.app.cli.progress import showing_progress


@click.command("spectrum")
@shared.model_options
@shared.mesh_options
@shared.boundary_options
@click.option(
    "--count",
    type=int,
    metavar="N",
    help="How many of the lowest modes. Default: through the whole unstable band.",
)
@shared.vary_option(
    "Find this parameter's thresholds, here and on an infinite domain.", required=False
)
@shared.plot_option("the modes on the dispersion curve")
@shared.out_option("Folder for JSON, CSV, pictures and the modes for ParaView.")
@shared.overwrite_option("what --out or --plot holds")
@shared.json_option
def spectrum_command(
    plot: Path | None, out: Path | None, overwrite: bool, **options: Any
) -> Answer:
    """Find the modes of a domain, and which of them grow about MODEL's uniform state.

    MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.studies.spectra.folder import INDEX, TABLE, picture_name
    from femturing.studies.spectra.laplacian import spectrum

    shared.check_picture(plot, overwrite)
    result = spectrum(out=out, overwrite=overwrite, **shared.given(options))
    if plot is not None:
        result.plot(plot)
    if out is None:
        return Answer.of(result, picture=plot)
    picture = plot or out / picture_name("spectrum")
    return Answer.of(result, folder=out, picture=picture, table=out / TABLE, paraview=out / INDEX)


@click.command("stability")
@click.argument("source", metavar="RUN|MODEL")
@shared.state_options
@shared.mesh_options
@shared.boundary_options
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
@shared.plot_option("the eigenvalues and the leading modes")
@shared.out_option("Folder for a picture, the numbers, and the state and modes for ParaView.")
@shared.overwrite_option("what --out or --plot holds")
@shared.json_option
def stability_command(
    source: str,
    changes: dict[str, str] | None,
    plot: Path | None,
    out: Path | None,
    overwrite: bool,
    **options: Any,
) -> Answer:
    """Find the rightmost eigenvalues about the last state of RUN, or the steady state of MODEL.

    RUN is a run folder. MODEL is a built-in name, name:preset, or a model file.
    """
    from femturing.studies.spectra.coupled import stability
    from femturing.studies.spectra.folder import INDEX, picture_name

    shared.check_picture(plot, overwrite)
    result = stability(
        shared.run_or_model(source, changes), out=out, overwrite=overwrite, **options
    )
    if plot is not None:
        result.plot(plot)
    if out is None:
        return Answer.of(result, picture=plot)
    picture = plot or out / picture_name("stability")
    return Answer.of(result, folder=out, picture=picture, paraview=out / INDEX)


@click.command("continue")
@click.argument("source", metavar="MODEL|RUN")
@shared.vary_option()
@click.option(
    "--switch",
    type=int,
    default=1,
    metavar="N",
    help="Follow N further branches, first onset first. Default: 1.",
)
@shared.state_options
@shared.mesh_options
@shared.boundary_options
@click.option(
    "--step",
    type=shared.number,
    metavar="LENGTH",
    help="The longest step, where the range and each species' size count as 1. Default: 0.05.",
)
@click.option(
    "--max-points",
    type=int,
    metavar="N",
    help="The most steps in each direction along a branch. Default: 200.",
)
@shared.out_option(
    "Folder for the results; a second call goes on there. Default: runs/MODEL-P-diagram."
)
@shared.overwrite_option("the diagram that --out holds")
@shared.json_option
def continue_command(
    source: str, changes: dict[str, str] | None, out: Path | None, **options: Any
) -> Answer:
    """Follow the steady states of MODEL, or the pattern of RUN, as one parameter varies.

    MODEL is a built-in name, name:preset, or a model file. RUN is a run folder.
    --vary scale varies the size of the domain.
    """
    with showing_progress("points") as progress:
        from femturing.app.cli.folders import diagram_folder
        from femturing.studies.diagram import continue_branches
        from femturing.studies.diagram.folder import PICTURE, TABLE

        folder = out or diagram_folder(Path(source).stem, options["vary"])
        steps = continue_branches(
            shared.run_or_model(source, changes), out=folder, **shared.given(options)
        )
        for point in steps:
            progress(point.number + 1, None)
    return Answer.of(steps.diagram, picture=folder / PICTURE, table=folder / TABLE)
