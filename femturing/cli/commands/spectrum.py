"""femturing spectrum"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from femturing.cli.options import boundary_options, json_option, mesh_options, model_options, number
from femturing.cli.output import Answer

if TYPE_CHECKING:
    from femturing.model import Model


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
@click.option(
    "--vary",
    "names",
    metavar="P",
    multiple=True,
    help="Find this parameter's thresholds, here and on an infinite domain.",
)
@click.option(
    "--range",
    "ranges",
    type=number,
    nargs=2,
    metavar="LO HI",
    multiple=True,
    help="Its lowest and highest value.",
)
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Draw the modes on the dispersion curve, as .png, .pdf or .svg.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Folder for JSON, CSV, pictures and the modes for ParaView.",
)
@click.option("--overwrite", is_flag=True, help="Replace what --out or --plot holds.")
@json_option
def command(
    model: "Model",
    names: tuple[str, ...],
    ranges: tuple[tuple[float, float], ...],
    plot: Path | None,
    out: Path | None,
    overwrite: bool,
    **options: Any,
) -> Answer:
    """Find the modes of a domain, and which of them grow about MODEL's uniform state.

    MODEL is a built-in name, name:preset, or a model file.
    """
    if len(names) != len(ranges) or len(names) > 1:
        raise click.UsageError("Give --vary P --range LO HI together, once.")
    from femturing.spectra.folder import INDEX
    from femturing.spectra.laplacian import spectrum

    _check_outputs(plot, out, overwrite)
    if names:
        options |= {"vary": names[0], "range": ranges[0]}
    result = spectrum(model, **options)
    data, lines = result.to_dict(), [str(result)]
    if out is not None:
        folder = result.save(out, overwrite=overwrite)
        data |= {"folder": folder.absolute(), "paraview": folder.absolute() / INDEX}
        lines += [f"Folder: {folder}", f"ParaView: {folder / INDEX}"]
    if plot is not None:
        result.plot(plot)
        data["picture"] = plot.expanduser().absolute()
        lines.append(f"Picture: {plot}")
    return Answer(data, "\n".join(lines))


def _check_outputs(plot: Path | None, out: Path | None, overwrite: bool) -> None:
    """Before the long work. Collective."""
    from mpi4py import MPI

    from femturing.errors import InputError
    from femturing.parallel import on_root
    from femturing.plots.figures import picture_format
    from femturing.spectra.folder import claim_folder

    if out is not None:
        claim_folder("spectrum", out, MPI.COMM_WORLD, overwrite)

    def check() -> None:
        if plot is not None:
            picture_format(plot)
            if plot.expanduser().exists() and not overwrite:
                raise InputError(f"{plot} exists. Choose another name, or pass --overwrite.")

    on_root(MPI.COMM_WORLD, check)
