"""Turn an exception into one message and an exit status, however many ranks raised it."""

import os
import signal
import traceback

import click

from femturing.app.cli.launch import has_joined, is_root
from femturing.app.cli.output import Output
from femturing.core.errors import FemturingError, InputError

FAILED, BAD_INPUT, BUG, INTERRUPTED, TERMINATED = 1, 2, os.EX_SOFTWARE, 130, 143
KINDS = {
    FAILED: "computation",
    BAD_INPUT: "input",
    BUG: "internal",
    INTERRUPTED: "interrupted",
    TERMINATED: "interrupted",
}
# Set for the ranks of --ranks, whose supervisor reports an interruption itself.
SUPERVISED = "FEMTURING_SUPERVISED"

_stop: "Stopped | None" = None


class Stopped(KeyboardInterrupt):
    """Ctrl-C or SIGTERM."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number


def watch_for_interrupt() -> None:
    def interrupt(number: int, _frame: object) -> None:
        # Remembered, because PETSc may wrap what a callback raises in an error of its own.
        global _stop
        _stop = Stopped(number)
        signal.signal(number, signal.SIG_DFL)
        raise _stop

    # PETSc would take SIGTERM over when it loads, and report it as a crash.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler 1 {os.environ.get('PETSC_OPTIONS', '')}"
    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    # Launchers pass this one on without killing the ranks.
    signal.signal(signal.SIGUSR1, lambda *_: signal.raise_signal(signal.SIGTERM))


def report(error: BaseException, output: Output) -> int:
    """Tell the user and return the exit status. If other ranks go on working, abort them all."""
    error = _stop or error
    status, message = _describe(error)

    def tell() -> None:
        if isinstance(error, Stopped) and SUPERVISED in os.environ:
            return
        if status == BUG:
            traceback.print_exception(error)
        output.error(KINDS[status], message)

    if has_joined():
        from femturing.core.aborting import end_all_ranks

        end_all_ranks(error, tell, status)
    elif is_root():
        tell()
    return status


def _describe(error: BaseException) -> tuple[int, str]:
    match error:
        case Stopped():
            return error.status, "Interrupted."
        case click.UsageError():
            command = error.ctx.command_path if error.ctx else "femturing"
            return BAD_INPUT, f"{error.format_message()} See '{command} --help'."
        case InputError():
            return BAD_INPUT, str(error)
        case FemturingError() | OSError():
            return FAILED, str(error)
        case MemoryError():
            return FAILED, "Out of memory. Try a coarser mesh or a smaller domain."
    return BUG, f"This is a bug in femturing. {type(error).__name__}: {error}"
