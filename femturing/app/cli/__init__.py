"""The command line."""

import sys
from importlib import import_module

import click

from femturing import __version__
from femturing.app.cli import failure, launch
from femturing.app.cli.output import Answer, Output
from femturing.app.cli.supervisor import run_on_ranks
from femturing.core.errors import unknown
from femturing.core.importing import run_as_command

# The summaries are here so that --help imports no command.
COMMANDS = {
    "models": "List the built-in models, or show one.",
    "simulate": "Simulate a model on a domain.",
    "run": "Another name for simulate.",
    "resume": "Go on with a run from its checkpoint, or extend it.",
    "analyze": "Find the equilibria, their stability and the unstable band.",
    "threshold": "Find the bifurcations as one parameter varies.",
    "map": "Map the regimes over two parameters.",
    "amplitude": "Derive the amplitude equations at the Turing onset.",
    "spectrum": "Find the modes of a domain, and which of them grow.",
    "stability": "Find the rightmost eigenvalues about a pattern or a habitat.",
    "continue": "Follow branches of steady states, and draw the bifurcation diagram.",
    "mesh": "Report on a domain's mesh; draw, refine or save it.",
    "sweep": "Run a grid of parameters, seeds or domains.",
    "report": "Write one HTML page for a run or a sweep.",
    "reproduce": "Redo the five papers, and compare with their claims.",
}
# The module in `commands` that defines each, where that has another name than the command.
_MODULES = {
    **dict.fromkeys(("simulate", "resume"), "run"),
    **dict.fromkeys(("analyze", "threshold", "map", "amplitude"), "theory"),
    **dict.fromkeys(("spectrum", "stability"), "spectra"),
    "continue": "continue_",
}


class LazyCommands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            raise unknown("command", cmd_name, COMMANDS)
        name = "simulate" if cmd_name == "run" else cmd_name
        module = import_module(f"femturing.app.cli.commands.{_MODULES.get(name, name)}")
        commands = (each for each in vars(module).values() if isinstance(each, click.Command))
        return next(each for each in commands if each.name == name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    cls=LazyCommands,
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="femturing %(version)s")
@click.pass_context
def _femturing(ctx: click.Context) -> None:
    """Turing patterns in reaction and cross-diffusion systems, on any mesh."""
    if ctx.invoked_subcommand is None:
        click.echo(ctx.get_help())


def main() -> int:
    """Run the command in sys.argv and return its exit status."""
    args = sys.argv[1:]
    launch.prepare_environment()
    run_as_command()
    failure.watch_for_interrupt()
    # Read before parsing, so that a usage error is JSON too.
    as_json = "--json" in args and not {"-h", "--help", "--version"} & set(args)
    output = Output(as_json)
    try:
        launch.join_ranks()
        return _dispatch(args, output)
    except (Exception, KeyboardInterrupt) as error:
        return failure.report(error, output)


def _dispatch(args: list[str], output: Output) -> int:
    try:
        with _femturing.make_context("femturing", list(args)) as ctx:
            answer = _femturing.invoke(ctx)
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except launch.NeedsRanks as request:
        return run_on_ranks(request.count, args, output)
    if isinstance(answer, Answer):
        output.answer(answer)
    return 0
