"""What goes where: the answer to standard output, all else to standard error."""

import json
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femturing.app.cli.launch import is_root
from femturing.core.errors import FemturingWarning

if TYPE_CHECKING:
    from rich.console import Console, RenderableType

# Under --ranks, standard error is a pipe. This variable says that it ends in a terminal.
TERMINAL_WIDTH = "FEMTURING_TERMINAL_WIDTH"


@dataclass(frozen=True)
class Answer:
    """What a command returns: `data` for --json, and `text` for people."""

    data: Mapping[str, Any]
    text: "RenderableType"

    @classmethod
    def of(cls, result: Any, **files: Path | None) -> "Answer":
        """A result's data and summary, followed by the files that were written."""
        written = {kind: file for kind, file in files.items() if file is not None}
        lines = [
            f"{'ParaView' if kind == 'paraview' else kind.title()}: {file}"
            for kind, file in written.items()
        ]
        paths = {kind: file.absolute() for kind, file in written.items()}
        return cls(result.to_dict() | paths, "\n".join([str(result), *lines]))


class Output:
    """Takes over the process's standard output and warnings."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        if as_json:
            # For good, and on the descriptor: C libraries print too, some of them at exit.
            self._json = os.fdopen(os.dup(1), "w")
            os.dup2(2, 1)
        if not is_root():
            sys.stdout = open(os.devnull, "w")  # noqa: SIM115
        _show_warnings_plainly()

    def answer(self, answer: Answer) -> None:
        if not is_root():
            return
        if self.as_json:
            self.write_json(answer.data)
        elif isinstance(answer.text, str):
            with ignoring_closed_pipe():
                print(answer.text, flush=True)
        else:
            console().print(answer.text)

    def error(self, kind: str, message: str) -> None:
        print(
            message if kind == "interrupted" else f"Error: {message}", file=sys.stderr, flush=True
        )
        if self.as_json:
            self.write_json({"error": {"kind": kind, "message": message}})

    def write_json(self, data: Mapping[str, Any]) -> None:
        from femturing.core.store import plain

        print(json.dumps(plain(data)), file=self._json, flush=True)


@contextmanager
def ignoring_closed_pipe() -> Iterator[None]:
    """A reader such as `head` may leave early, which is no failure of the computation."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def console(**settings: Any) -> "Console":
    """A console that prints text as it is: brackets and colons in it are never markup."""
    from rich.console import Console

    return Console(markup=False, emoji=False, highlight=False, **settings)


def terminal_width() -> int | None:
    """The width of the terminal that shows standard error, if one does."""
    if TERMINAL_WIDTH in os.environ:
        return int(os.environ[TERMINAL_WIDTH])
    if os.isatty(2) and os.environ.get("TERM") != "dumb":
        return os.get_terminal_size(2).columns or 80
    return None


def _show_warnings_plainly() -> None:
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, FemturingWarning):
            show_others(message, category, *where, **more)
        elif is_root():
            print("Warning:", *str(message).splitlines(), file=sys.stderr, flush=True)

    warnings.showwarning = show
