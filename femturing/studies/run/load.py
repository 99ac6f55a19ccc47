"""Read a run folder back, on any number of ranks."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.files import PathLike, expanded
from femturing.core.parallel import collectively, from_root
from femturing.core.store import reading
from femturing.fem.problem import Problem
from femturing.model import Model
from femturing.model.conditions import BoundaryConditions
from femturing.model.habitat import field_or_formula
from femturing.studies.patterns.measure import measure_state
from femturing.studies.patterns.pattern import read_pattern
from femturing.studies.run import folder as files
from femturing.studies.run.result import Run
from femturing.studies.run.series import MEASURES, Series, Statistics, read_series, statistics_at
from femturing.studies.run.snapshots import FileSnapshots
from femturing.studies.stored_problem import read_problem


def load_run(path: PathLike, *, comm: MPI.Comm | None = None) -> Run:
    """The run stored in the folder `path`. Collective.

    A run that was killed, or is still going, has the status "unfinished" and its last snapshot.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    folder = run_folder(path)
    manifest = from_root(comm, lambda: files.read_manifest(folder))
    results, times = manifest["results"], manifest["times"]
    if not times:
        raise InputError(f"The run in {folder} has not stored a snapshot.")
    problem = stored_problem(folder, manifest, comm)
    model, space = problem.model, problem.space
    series = from_root(
        comm, lambda: read_series(folder / files.SERIES, model.species, results.get("rows"))
    )
    with reading(folder / files.MANIFEST):
        species = _last_statistics(results["species"], series, model, times[-1])
        pattern = read_pattern(results["pattern"]) if "pattern" in results else None
    snapshots = FileSnapshots(folder, space, model.species, manifest["id"])
    state = snapshots.read(len(times) - 1)
    return Run(
        model=model,
        _problem=problem,
        settings=manifest["settings"],
        t=times[-1],
        species=species,
        pattern=pattern or measure_state(space, state[:, 0]),
        folder=folder,
        _state=state,
        series=series,
        times=np.array(times),
        _read_state=snapshots.read,
        status=results["status"],
        message=results["message"],
        notes=results["notes"],
        work=results["work"],
        seconds=results["seconds"],
    )


def run_folder(path: PathLike) -> Path:
    """The folder that a user means, who may have named one of its main files."""
    folder = expanded(path).absolute()
    named_file = folder.name in (files.MANIFEST, files.INDEX, files.CHECKPOINT)
    return folder.parent if named_file and not folder.is_dir() else folder


def stored_problem(folder: Path, manifest: files.Manifest, comm: MPI.Comm) -> Problem:
    """Also reads the fields that the manifest's settings name into them. Collective."""
    settings = manifest["settings"]
    with collectively(comm), reading(folder / files.MANIFEST):
        boundaries = BoundaryConditions.from_dict(settings)
        starts = settings.get("initial") or {}
        for name, start in starts.items():
            if isinstance(start, dict):
                starts[name] = field_or_formula(start, folder)
    return read_problem(
        folder,
        comm,
        model_sha256=manifest["model_sha256"],
        **manifest["domain"],
        degree=manifest["degree"],
        boundaries=boundaries,
        assembly=settings.get("assembly"),
    )


def _last_statistics(
    stored: dict[str, Any], series: Series, model: Model, t: float
) -> dict[str, Statistics]:
    rows = np.flatnonzero(series["t"] == t)
    if not stored and len(rows):
        return statistics_at(series, model.species, rows[-1])
    species = {}
    for name in model.species:
        numbers = [stored[name][measure] if stored else None for measure in MEASURES]
        species[name] = Statistics(*(math.nan if x is None else float(x) for x in numbers))
    return species
