"""The files of a run folder, and the rules for writing and replacing them."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from femturing.core.errors import FemturingError, InputError
from femturing.core.files import PARTIAL, PathLike, check_writable, locked, named_folder
from femturing.core.parallel import from_root, on_root
from femturing.model.fields import NODAL_FILE

KIND = "femturing run"
MANIFEST = "run.json"
MODEL = "model.toml"
MESH = "mesh.h5"
SERIES = "series.csv"
INDEX = "solution.xdmf"
PICTURE = "pattern.png"
REPORT = "report.html"
SNAPSHOTS = "snapshots"
CHECKPOINT = "checkpoint"
# The manifest goes last, so that a half-cleared folder is still known for a run.
OWN_FILES = (CHECKPOINT, INDEX, PICTURE, REPORT, SERIES, MESH, NODAL_FILE, MODEL, MANIFEST)


def snapshot_name(index: int) -> str:
    return f"{SNAPSHOTS}/{index:06d}.h5"


def claim_folder(path: PathLike, comm: MPI.Comm, overwrite: bool = False) -> Path:
    """Check that a run may be stored at `path`, and return it as an absolute path. Collective.

    Nothing on disk changes: an old run stays until a `Recorder` has something to put in its place.
    """
    return from_root(comm, lambda: _check(path, overwrite))


@contextmanager
def holding(folder: Path | None, comm: MPI.Comm) -> Iterator[None]:
    """Keep other writers out of the folder, if there is one. Collective."""
    with ExitStack() as stack:
        if folder is not None:
            on_root(comm, lambda: stack.enter_context(locked(folder, "simulation")))
        yield


def drop_snapshots(folder: Path, keep: int = 0) -> None:
    """Remove all but the first `keep`, and any that is half written."""
    for file in (folder / SNAPSHOTS).glob("*"):
        found = re.fullmatch(rf"(\d{{6,}})\.h5({re.escape(PARTIAL)})?", file.name)
        if found and (found[2] or int(found[1]) >= keep):
            file.unlink()


def clear_folder(folder: Path, overwrite: bool) -> None:
    """Make `folder` ready for a new run. Files that are not a run's own stay."""
    _check(folder, overwrite)  # Another run may have taken it since it was claimed.
    if _holds_run(folder):
        (folder / CHECKPOINT).unlink(missing_ok=True)  # It must not outlast its snapshots.
        drop_snapshots(folder)
        with suppress(OSError):
            (folder / SNAPSHOTS).rmdir()
        for name in OWN_FILES:
            (folder / (name + PARTIAL)).unlink(missing_ok=True)
            (folder / name).unlink(missing_ok=True)
    folder.mkdir(parents=True, exist_ok=True)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a stored file into an error that names it."""
    try:
        yield
    except FemturingError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} is missing.") from error
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: permission denied.") from error
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        cause = f"an entry is missing: {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged: {cause}.") from error


def _check(path: PathLike, overwrite: bool) -> Path:
    folder = named_folder(path)
    check_writable(folder, "run")
    if folder.exists() and any(folder.iterdir()):
        _check_occupied(folder, os.fspath(path), overwrite)
    return folder


def _check_occupied(folder: Path, shown: str, overwrite: bool) -> None:
    advice = "Choose another folder, or pass --overwrite (overwrite=True in Python)"
    if _holds_run(folder):
        if not overwrite:
            raise InputError(f"{shown} already holds a run. {advice} to replace it.")
    elif clashes := [name for name in (*OWN_FILES, SNAPSHOTS) if os.path.lexists(folder / name)]:
        raise InputError(
            f"{shown} is not a femturing run, and a run would replace its {', '.join(clashes)}. "
            "Choose another folder."
        )
    elif not overwrite:
        raise InputError(f"{shown} is not empty. {advice} to store the run beside its files.")


def _holds_run(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / MANIFEST).read_bytes())["kind"] == KIND)
    except (OSError, ValueError, KeyError, TypeError):
        return False
