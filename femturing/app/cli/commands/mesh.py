"""femturing mesh"""

from pathlib import Path
from typing import Any

import click

from femturing.app.cli.options import (
    check_picture,
    json_option,
    meshing_options,
    out_option,
    overwrite_option,
    plot_option,
)
from femturing.app.cli.output import Answer
from femturing.core.errors import warn
from femturing.core.importing import importing


@click.command("mesh")
@click.argument("domain")
@meshing_options
@click.option(
    "--refine", type=click.IntRange(min=0), default=0, metavar="N", help="Halve each edge N times."
)
@plot_option("the mesh, its named parts and its risky cells")
@out_option("Save the mesh with its names, as .msh, .vtu or .xdmf.", "FILE")
@overwrite_option("what --out or --plot holds")
@json_option
def command(
    domain: Any,
    mesh_size: float | None,
    degree: int | None,
    refine: int,
    plot: Path | None,
    out: Path | None,
    overwrite: bool,
) -> Answer:
    """Report the size, pieces, holes and quality of DOMAIN's mesh; refine, draw or save it.

    DOMAIN is interval:L, rectangle:WxH, box:AxBxC, disk:R, annulus:r,R, sphere:R, or a file.
    """
    with importing():
        from femturing.domain.export import check_target
        from femturing.domain.report import describe_mesh
        from femturing.fem.elements import check_degree

    degree = check_degree(1 if degree is None else degree)
    check_picture(plot, overwrite)
    if out is not None:
        check_target(out, overwrite)
    report = describe_mesh(domain, mesh_size=mesh_size, refine=refine, degree=degree)
    if degree > 1:
        warn(f"Positivity is judged at degree 1. No mesh guarantees it at degree {degree}.")
    if out is not None:
        report.save(out, overwrite=overwrite)
    if plot is not None:
        report.plot(plot)
    return Answer.of(report, file=out, picture=plot)
