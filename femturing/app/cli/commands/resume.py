"""femturing resume"""

from pathlib import Path
from typing import Any

import click

from femturing.app.cli.commands.run import answer, offering_resume
from femturing.app.cli.options import json_option, ranks_option
from femturing.app.cli.output import Answer
from femturing.app.cli.progress import showing_progress
from femturing.app.cli.run_options import checkpoint_option
from femturing.app.cli.values import end_time, path


@click.command("resume")
@click.argument("folder", metavar="DIR", type=path)
@click.option(
    "--until",
    type=end_time,
    metavar="T|steady",
    help="A new end time, which may extend a finished run. Default: the run's own.",
)
@checkpoint_option("the run's own")
@ranks_option
@json_option
def command(folder: Path, **options: Any) -> Answer:
    """Go on with the run in DIR from its checkpoint, on any number of ranks."""
    with showing_progress("t") as progress, offering_resume(folder):
        from femturing.studies.run.resuming import resume

        run = resume(folder, progress=progress, **options)
    assert run.folder is not None
    return answer(run, run.folder)
