"""Write files whole or not at all, and one process at a time."""

import errno
import fcntl
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from femturing.core.errors import ComputationError, InputError

type PathLike = str | os.PathLike[str]

PARTIAL = ".partial"
LOCK_PATIENCE = 2.0  # seconds: the ranks of a killed command take a moment to go


def expanded(path: PathLike) -> Path:
    """With a leading ~ as the home folder. `Path.expanduser` fails on a name such as ~lake."""
    return Path(os.path.expanduser(path))


def named_folder(path: PathLike) -> Path:
    if not os.fspath(path):
        raise InputError("The name of the folder is empty.")
    return expanded(path).absolute()


def check_writable(folder: Path, kind: str) -> None:
    """Refuse a folder that cannot be made, written or listed. Nothing on the disk changes."""
    try:
        nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
        if not nearest.is_dir():
            cause = f"{'it' if nearest == folder else nearest} is a file, not a folder"
            raise InputError(f"Cannot store a {kind} in {folder}: {cause}.")
        tempfile.TemporaryFile(dir=nearest).close()
        if nearest == folder:
            os.scandir(folder).close()
    except OSError as error:
        raise InputError(f"Cannot store a {kind} in {folder}: {error.strerror}.") from error


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[Path]:
    """Give a temporary path, and rename it to `path` once the block has written it whole.

    A `durable` file also outlasts a power cut, at the price of waiting for the disk.
    """
    partial = path.with_name(path.name + PARTIAL)
    try:
        with writing(path):
            yield partial
            if durable:
                sync(partial)
            partial.replace(path)
            if durable:
                sync(path.parent)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str, durable: bool = False) -> None:
    with replacing(path, durable) as partial:
        partial.write_text(text, encoding="utf-8")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ComputationError(f"Cannot write {path}: {error.strerror or error}.") from error


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot.
            raise
    finally:
        os.close(handle)


@contextmanager
def locked(folder: Path, kind: str) -> Iterator[None]:
    """Make the folder for a `kind` of result, and keep other writers out of it.

    The lock ends with the process. Folders that were made for this and stay empty are removed.
    """
    made = [place for place in (folder, *folder.parents) if not os.path.lexists(place)]
    deadline = time.monotonic() + LOCK_PATIENCE
    while (handle := _lock(folder, kind)) is None:
        if time.monotonic() > deadline:
            raise InputError(
                f"Another {kind} is running in {folder}. Wait for it, or choose another folder."
            )
        time.sleep(0.05)
    try:
        yield
    finally:
        with suppress(OSError):
            for place in made:
                place.rmdir()
        os.close(handle)


def _lock(folder: Path, kind: str) -> int | None:
    """The handle that holds the lock, or None if another one does."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"Cannot store a {kind} in {folder}: {cause}.") from None
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The former holder may have removed the folder since it was opened.
        held = os.path.samestat(os.fstat(handle), folder.stat())
    except (BlockingIOError, FileNotFoundError):
        held = False
    except OSError:
        held = True  # Some clusters' file systems have no locks.
    if not held:
        os.close(handle)
    return handle if held else None
