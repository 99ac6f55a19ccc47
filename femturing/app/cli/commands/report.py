"""femturing report"""

from collections.abc import Callable
from pathlib import Path

import click

from femturing.app.cli.options import json_option, number, overwrite_option, path
from femturing.app.cli.output import Answer
from femturing.core.importing import importing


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
def command(
    folder: Path, out: Path | None, fps: float, overwrite: bool, **extras: Path | None
) -> Answer:
    """Write one self-contained HTML page for the run or the sweep in DIR."""
    with importing():
        from femturing.app.reports import export

    wanted = {kind: path for kind, path in extras.items() if path is not None}
    files = export(folder, out, wanted, fps, overwrite)
    return Answer(
        {kind: file.absolute() for kind, file in files.items()},
        "\n".join(f"{kind.title()}: {file}" for kind, file in files.items()),
    )
