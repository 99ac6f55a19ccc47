"""The folder that a command writes to when the user names none."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.parallel import from_root

RUNS = Path("runs")


@contextmanager
def fresh_folder(name: str) -> Iterator[Path]:
    """A new runs/NAME-N, removed again if nothing is written to it. Collective."""
    folder = from_root(MPI.COMM_WORLD, lambda: _claim(_stem(name)))
    try:
        yield folder
    finally:
        if MPI.COMM_WORLD.rank == 0:
            with suppress(OSError):
                folder.rmdir()
                RUNS.rmdir()


def sweep_folder(name: str) -> Path:
    """Always the same, so that the same command goes on where it stopped."""
    return RUNS / f"{_stem(name)}-sweep"


def diagram_folder(name: str, parameter: str) -> Path:
    """Always the same, like a sweep's."""
    return RUNS / f"{_stem(name)}-{_stem(parameter)}-diagram"


def _stem(name: str) -> str:
    return re.sub(r"\W+", "-", name).strip("-")[:60] or "model"


def _claim(stem: str) -> Path:
    """Making the folder is the claim, so that runs started together get different ones."""
    taken = (path.name.removeprefix(f"{stem}-") for path in RUNS.glob(f"{stem}-*"))
    numbers = itertools.count(1 + max((int(n) for n in taken if n.isdecimal()), default=0))
    while True:
        folder = RUNS / f"{stem}-{next(numbers)}"
        try:
            folder.mkdir(parents=True)
        except OSError as error:
            if not folder.is_dir():
                raise InputError(f"Cannot make {folder}: {error.strerror}. Give --out.") from None
        else:
            return folder
