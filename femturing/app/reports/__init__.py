"""One self-contained HTML page for a run or a sweep."""

import os
from collections.abc import Mapping
from pathlib import Path

import femturing.core.backend  # noqa: F401

from mpi4py import MPI

from femturing.app.reports.pages import GENERATOR, run_page, sweep_page
from femturing.core.errors import InputError
from femturing.core.files import PathLike, expanded, write_text
from femturing.core.parallel import collectively, from_root, on_root
from femturing.core.store import holds
from femturing.plots.figures import picture_format, writable
from femturing.studies.run import Run, load_run
from femturing.studies.run.film import animate_run, animation_file
from femturing.studies.run.folder import REPORT
from femturing.studies.run.plot import plot_series
from femturing.studies.sweep import Sweep, load_sweep


def report(
    source: Run | Sweep | PathLike,
    path: PathLike | None = None,
    *,
    overwrite: bool = False,
    comm: MPI.Comm | None = None,
) -> Path:
    """Write the page for a run, a sweep or the folder of either, and return its path. Collective.

    The default path is report.html in that folder, where an earlier report is brought up to date.
    Any other file is replaced only with `overwrite`.
    """
    subject = load_subject(source, comm)
    if isinstance(subject, Run):
        comm = subject.domain.comm
    comm = MPI.COMM_WORLD if comm is None else comm
    file = from_root(comm, lambda: _page_file(path, subject.folder, overwrite))
    if isinstance(subject, Run):
        text = run_page(subject)
    else:
        text = on_root(comm, lambda: sweep_page(subject))
    on_root(comm, lambda: write_text(file, text or ""))
    return file


def load_subject(source: Run | Sweep | PathLike, comm: MPI.Comm | None = None) -> Run | Sweep:
    if isinstance(source, Run | Sweep):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A report needs a run, a sweep or the folder of one, not a {type(source).__name__}."
        )
    comm, folder = MPI.COMM_WORLD if comm is None else comm, expanded(source)
    if from_root(comm, lambda: _holds_sweep(folder)):
        with collectively(comm):
            return load_sweep(folder)
    return load_run(folder, comm=comm)


def _holds_sweep(folder: Path) -> bool:
    if holds(folder, "sweep"):
        return True
    if not os.path.exists(folder):
        raise InputError(f"There is no folder {folder}.")
    if os.path.isdir(folder) and not holds(folder, "run"):
        raise InputError(
            f"{folder} is not the folder of a run or a sweep: it holds no run.json or sweep.json."
        )
    return False


def _page_file(path: PathLike | None, folder: Path | None, overwrite: bool) -> Path:
    if path is None:
        if folder is None:
            raise InputError("These results have no folder, so give the report a path.")
        path = folder / REPORT
        overwrite = overwrite or _is_report(path)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"Cannot save a report as {path}: end the name in .html.")
    return writable(path, overwrite)


def _is_report(file: Path) -> bool:
    try:
        with file.open("rb") as stream:
            return GENERATOR.encode() in stream.read(500)
    except OSError:
        return False


def export(
    folder: Path, page: Path | None, extras: Mapping[str, Path], fps: float, overwrite: bool
) -> dict[str, Path]:
    """`extras` may name a "picture", a "series" and an "animation". Collective."""
    comm, subject = MPI.COMM_WORLD, load_subject(folder)
    if not isinstance(subject, Run) and (others := sorted(extras.keys() - {"picture"})):
        raise InputError(f"--{others[0]} needs a run, but {folder} is a sweep.")
    files = from_root(comm, lambda: _checked(extras, fps, overwrite))
    written = report(subject, page, overwrite=overwrite)
    if isinstance(subject, Run):
        if "picture" in files:
            subject.plot(files["picture"])
        if "series" in files:
            on_root(comm, lambda: plot_series(subject, files["series"]))
        if "animation" in files:
            animate_run(subject, files["animation"], fps=fps)
    elif "picture" in files:
        on_root(comm, lambda: subject.plot(files["picture"]))
    return {"report": written, **files}


def _checked(extras: Mapping[str, Path], fps: float, overwrite: bool) -> dict[str, Path]:
    """Every name is checked before anything is written."""
    files = {}
    for kind, path in extras.items():
        if kind == "animation":
            files[kind] = animation_file(path, fps, overwrite)
        else:
            picture_format(path)
            files[kind] = writable(path, overwrite)
    if len({file.resolve() for file in files.values()}) < len(files):
        raise InputError("--picture and --series name the same file.")
    return files
