"""The page, pictures and animation of a stored run or sweep, as the `report` command makes them."""

from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

from femturing.app.reports import load_subject, report
from femturing.core.errors import InputError
from femturing.core.parallel import from_root, on_root
from femturing.plots.figures import picture_format, writable
from femturing.studies.run import Run
from femturing.studies.run.film import animate_run, animation_file
from femturing.studies.run.plot import plot_series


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
