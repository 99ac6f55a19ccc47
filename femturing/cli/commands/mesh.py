"""femturing mesh"""

from pathlib import Path
from typing import Any

import click

from femturing.cli.options import json_option, meshing_options
from femturing.cli.output import Answer


@click.command("mesh")
@click.argument("domain")
@meshing_options
@click.option(
    "--refine", type=click.IntRange(min=0), default=0, metavar="N", help="Halve each edge N times."
)
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Draw the mesh, its named parts and its risky cells, as .png, .pdf or .svg.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Save the mesh with its names, as .msh, .vtu or .xdmf.",
)
@click.option("--overwrite", is_flag=True, help="Replace what --out or --plot holds.")
@json_option
def command(
    domain: Any,
    mesh_size: float | None,
    degree: int,
    refine: int,
    plot: Path | None,
    out: Path | None,
    overwrite: bool,
) -> Answer:
    """Report the size, pieces, holes and quality of DOMAIN's mesh; refine, draw or save it.

    DOMAIN is interval:L, rectangle:WxH, box:AxBxC, disk:R, annulus:r,R, sphere:R, or a file.
    """
    if degree not in (1, 2):
        raise click.UsageError(f"The degree must be 1 or 2, not {degree}.")
    from femturing.domain.report import describe_mesh

    _check_outputs(plot, out, overwrite)
    report = describe_mesh(domain, mesh_size=mesh_size, refine=refine)
    data, lines = report.to_dict(), [str(report)]
    if degree == 2:
        lines.append("Positivity is judged at degree 1. No mesh guarantees it at degree 2.")
    if out is not None:
        data["file"] = report.save(out, overwrite).absolute()
        lines.append(f"Mesh: {out}")
    if plot is not None:
        report.plot(plot)
        data["picture"] = plot.expanduser().absolute()
        lines.append(f"Picture: {plot}")
    return Answer(data, "\n".join(lines))


def _check_outputs(plot: Path | None, out: Path | None, overwrite: bool) -> None:
    """Before the long work. Collective."""
    from mpi4py import MPI

    from femturing.domain.export import check_target
    from femturing.errors import InputError
    from femturing.parallel import on_root
    from femturing.plots.figures import picture_format

    def check() -> None:
        if out is not None:
            check_target(out, overwrite)
        if plot is not None:
            picture_format(plot)
            if plot.expanduser().exists() and not overwrite:
                raise InputError(f"{plot} exists. Choose another name, or pass --overwrite.")

    on_root(MPI.COMM_WORLD, check)
