"""femturing reproduce"""

import sys
from pathlib import Path

import click

from femturing.app.cli.options import json_option, out_option, ranks_option
from femturing.app.cli.output import Answer
from femturing.core.errors import ComputationError
from femturing.core.importing import importing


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
def command(names: tuple[str, ...], quick: bool, out: Path | None) -> Answer:
    """Redo the published papers, and tabulate each claim beside the computed result.

    NAME is a first author (wei, sun, li, cai, shao) or that paper's model. Default: all.
    """
    with importing():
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
