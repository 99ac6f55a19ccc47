"""Go on with a stored run, from its checkpoint."""

import json
import os
import time
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.parallel import from_root, single_threaded, warn_once
from femturing.core.store import Folder, plain
from femturing.studies.run import folder as files
from femturing.studies.run.checkpoint import check_checkpoint, read_checkpoint
from femturing.studies.run.load import load_run, run_folder, stored_problem
from femturing.studies.run.monitor import Controls, Progress
from femturing.studies.run.result import Run
from femturing.studies.run.running import active_run, conclude, drive
from femturing.studies.run.settings import RunOptions, check_interval, check_until


@single_threaded()
def resume(
    folder: str | os.PathLike[str],
    *,
    until: float | Literal["steady"] | None = None,
    checkpoint_seconds: float | None = None,
    progress: Progress | None = None,
    comm: MPI.Comm | None = None,
) -> Run:
    """Go on with the run in `folder` from its checkpoint, on any number of ranks. Collective.

    What the folder holds beyond the checkpoint is computed again. A run that has already reached
    its end is returned as it is.

    Args:
        folder: The `out` of a run that was killed, was interrupted or has finished.
        until: A new end time, or "steady". The default is the run's own.
        checkpoint_seconds: The wall time between checkpoints. The default is the run's own.
        progress: Called after each step with the time and the end time, if there is one.
        comm: The ranks to run on. The default is all.

    Raises:
        InputError: If there is no sound checkpoint, or another process writes to the folder.
            The folder is then left as it was.
        ComputationError: If the run cannot go on. Its `run` holds the last good state.
    """
    began = time.perf_counter()
    comm = MPI.COMM_WORLD if comm is None else comm
    path = run_folder(folder)
    until = None if until is None else check_until(until)
    interval = None if checkpoint_seconds is None else check_interval(checkpoint_seconds)
    from_root(comm, lambda: files.read_manifest(path))  # Or the lock would make a missing folder.
    with Folder(files.RUN, path, comm).lock():
        manifest = from_root(comm, lambda: files.read_manifest(path))
        values = from_root(comm, lambda: _checkpoint_values(path, manifest))
        own = check_until(manifest["settings"]["until"])
        until = own if until is None else until
        ended = manifest["results"]["status"] in ("finished", "steady")
        if ended and until == own:
            return conclude(load_run(path, comm=comm))
        reached = manifest["times"][-1] if ended else values["stepper"]["t"]
        if until != "steady" and until < reached:
            raise InputError(
                f"The run in {path} has reached t = {reached:.8g}, so it cannot end at {until:g}. "
                "Give a later end time."
            )
        if manifest["results"]["status"] == "failed":
            warn_once(
                comm, f"This run failed, and may fail again. {manifest['results']['message']}"
            )
        problem = stored_problem(path, manifest, comm)
        stored = {name: manifest["settings"][name] for name in values["settings"]}
        settings = RunOptions.from_keywords(stored | {"until": until}).settings(problem.model)
        interval = values["driver"]["checkpoint_seconds"] if interval is None else interval
        controls = Controls(out=path, checkpoint_seconds=interval, progress=progress, began=began)
        saved = read_checkpoint(path / files.CHECKPOINT, problem.space)
        with active_run(problem, settings, controls, saved.fields["start"]) as active:
            active.load_state_dict(saved)
            del saved  # It is as large as a dozen states.
            run = drive(active)
        return conclude(run)


def _checkpoint_values(folder: Path, manifest: files.Manifest) -> dict[str, dict[str, Any]]:
    path = folder / files.CHECKPOINT
    if not path.exists():
        raise InputError(
            f"{folder} holds no checkpoint. Repeat the run, or start a new one from its last "
            "snapshot with --initial-from (initial= in Python)."
        )
    values = check_checkpoint(path)
    if values["recorder"]["id"] != manifest["id"]:
        raise InputError(f"{path} belongs to another run.")
    # The end time changes with each extension, before the next checkpoint.
    now = plain(manifest["settings"])
    for name, value in values["settings"].items():
        if name not in now or (name != "until" and now[name] != value):
            raise InputError(
                f"{folder / files.MANIFEST} no longer has the run's setting {name!r}, "
                f"{json.dumps(value)}. Restore it. For other settings, start a new run with "
                "--initial-from (initial= in Python)."
            )
    return values
