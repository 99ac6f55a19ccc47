"""The commands spectrum and stability."""

from pathlib import Path
from typing import Any

import click

from femturing.app.cli.options import (
    boundary_options,
    check_picture,
    given,
    json_option,
    mesh_options,
    model_options,
    out_option,
    overwrite_option,
    plot_option,
    run_or_model,
    state_options,
    vary_option,
)
from femturing.app.cli.output import Answer
from femturing.core.importing import importing


@click.command("spectrum")
@model_options
@mesh_options
@boundary_options
@click.option(
    "--count",
    type=int,
    metavar="N",
    help="How many of the lowest modes. Default: through the whole unstable band.",
)
@vary_option("Find this parameter's thresholds, here and on an infinite domain.", required=False)
@plot_option("the modes on the dispersion curve")
@out_option("Folder for JSON, CSV, pictures and the modes for ParaView.")
@overwrite_option("what --out or --plot holds")
@json_option
def spectrum_command(
    plot: Path | None, out: Path | None, overwrite: bool, **options: Any
) -> Answer:
    """Find the modes of a domain, and which of them grow about MODEL's uniform state.

    MODEL is a built-in name, name:preset, or a model file.
    """
    with importing():
        from femturing.studies.spectra.folder import INDEX, TABLE, picture_name
        from femturing.studies.spectra.laplacian import spectrum

    check_picture(plot, overwrite)
    result = spectrum(out=out, overwrite=overwrite, **given(options))
    if plot is not None:
        result.plot(plot)
    if out is None:
        return Answer.of(result, picture=plot)
    picture = plot or out / picture_name("spectrum")
    return Answer.of(result, folder=out, picture=picture, table=out / TABLE, paraview=out / INDEX)


@click.command("stability")
@click.argument("source", metavar="RUN|MODEL")
@state_options
@mesh_options
@boundary_options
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
@plot_option("the eigenvalues and the leading modes")
@out_option("Folder for a picture, the numbers, and the state and modes for ParaView.")
@overwrite_option("what --out or --plot holds")
@json_option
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
    with importing():
        from femturing.studies.spectra.coupled import stability
        from femturing.studies.spectra.folder import INDEX, picture_name

    check_picture(plot, overwrite)
    result = stability(run_or_model(source, changes), out=out, overwrite=overwrite, **options)
    if plot is not None:
        result.plot(plot)
    if out is None:
        return Answer.of(result, picture=plot)
    picture = plot or out / picture_name("stability")
    return Answer.of(result, folder=out, picture=picture, paraview=out / INDEX)
