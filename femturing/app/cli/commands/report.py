"""The commands that write a document: report and reproduce."""

import sys
from collections.abc import Callable
from pathlib import Path

import click

from femturing.app.cli.options import (
    json_option,
    number,
    out_option,
    overwrite_option,
    path,
    ranks_option,
)
from femturing.app.cli.output import Answer
from femturing.core.errors import ComputationError


def _file_option(name: str, text: str) -> Callable:
    return click.option(name, type=path, metavar="FILE", help=text)


@click.command("report")
@click.argument("folder", metavar="DIR", type=path)
@_file_option("--out", "The page. Default: DIR/report.html.")
@_file_option("--picture", "Also save the last state, or the phase diagram: .png, .pdf or .svg.")
@_file_option("--series", "Also save a run's time series: .png, .pdf or .svg.")
@_file_option("--animation", "Also save a run's snapshots: .gif, or .mp4 with ffmpeg.")
@click.option(
    "--fps", type=number, default="10", metavar="N", help="Frames per second. Default: 10."
)
@overwrite_option("the files named, if they exist")
@json_option
def report_command(
    folder: Path, out: Path | None, fps: float, overwrite: bool, **extras: Path | None
) -> Answer:
    """Write one self-contained HTML page for the run or the sweep in DIR."""
    from femturing.app.reports import export

    wanted = {kind: path for kind, path in extras.items() if path is not None}
    files = export(folder, out, wanted, fps, overwrite)
    return Answer(
        {kind: file.absolute() for kind, file in files.items()},
        "\n".join(f"{kind.title()}: {file}" for kind, file in files.items()),
    )


@click.command("reproduce")
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option(
    "--quick", is_flag=True, help="Run smaller problems, and skip the costliest. Rows say which."
)
@out_option(
    "Folder for the results; its finished runs are reused. Default: runs/papers, or "
    "runs/papers-quick."
)
@ranks_option
@json_option
def reproduce_command(names: tuple[str, ...], quick: bool, out: Path | None) -> Answer:
    """Redo the published papers, and tabulate each claim beside the computed result.

    NAME is a first author (wei, sun, li, cai, shao) or that paper's model. Default: all.
    """
    from femturing.app.papers import reproduce

    result = reproduce(
        names or "all", out=out, quick=quick, progress=lambda line: print(line, file=sys.stderr)
    )
    if result.failed:
        causes = "".join(f"\n  {row.paper}: {row.claim}: {row.note}" for row in result.failed)
        raise ComputationError(
            f"Some claims could not be computed. The others are in {result.folder}.{causes}"
        )
    return Answer.of(result)
