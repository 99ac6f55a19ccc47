"""Progress on standard error: a bar in a terminal, and a few plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from femturing.app.cli.launch import is_root
from femturing.app.cli.output import console, terminal_width

type Report = Callable[[float, float | None], None]


@contextmanager
def showing_progress(quantity: str) -> Iterator[Report]:
    """Yield a function that takes the value of `quantity` and its end, if that is known."""
    if not is_root():
        yield lambda _value, _end: None
    elif width := terminal_width():
        with _bar(quantity, width) as report:
            yield report
    else:
        yield _lines(quantity)


@contextmanager
def _bar(quantity: str, width: int) -> Iterator[Report]:
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=console(file=sys.stderr, force_terminal=True, width=width),
        refresh_per_second=4,
        redirect_stdout=False,
        transient=True,
    )
    task = bar.add_task("Setting up", total=None)
    with bar:
        # A killed process could not bring a hidden cursor back.
        bar.console.show_cursor(True)
        yield lambda value, end: bar.update(
            task, description=_label(quantity, value, end), completed=value, total=end
        )


def _lines(quantity: str) -> Report:
    start = time.monotonic()
    due = 0.0

    def report(value: float, end: float | None) -> None:
        nonlocal due
        elapsed = time.monotonic() - start
        if elapsed >= due:
            print(f"{_label(quantity, value, end)} after {elapsed:.0f} s", file=sys.stderr)
            # Ever rarer, so that a run of days leaves a short log.
            due = elapsed + min(max(5, elapsed / 4), 600)

    return report


def _label(quantity: str, value: float, end: float | None) -> str:
    return f"{quantity} = {value:.6g}" + ("" if end is None else f" of {end:g}")
