"""Store a run as it goes."""

import math
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from femturing.core.errors import ComputationError, InputError
from femturing.core.files import PathLike, replacing, sync, write_text, writing
from femturing.core.parallel import from_root, on_root
from femturing.domain import mesh_data_of
from femturing.fem.space import Space
from femturing.model import Model
from femturing.model.fields import NODAL_FILE, Nodal, write_nodal
from femturing.solvers.time.memory import Memory
from femturing.studies.mesh_file import write_mesh
from femturing.studies.model_file import checksum
from femturing.studies.patterns import Pattern
from femturing.studies.patterns.measure import measure_state
from femturing.studies.run import folder as files
from femturing.studies.run.checkpoint import write_checkpoint
from femturing.studies.run.manifest import ENDINGS, UNFINISHED, plain, versions, write_manifest
from femturing.studies.run.result import Run
from femturing.studies.run.series import (
    BUFFERED_ROWS,
    Series,
    SeriesBuffer,
    Statistics,
    read_series,
)
from femturing.studies.run.snapshots import FileSnapshots, MemorySnapshots, State
from femturing.studies.run.xdmf import XdmfIndex

_REMEMBERED = ("_id", "_model_sha256", "times", "_row_count")


class Recorder:
    """Takes a run's rows and snapshots, and keeps them in `folder`, or in memory if that is None.

    Every rank makes every call. The folder is not touched before there is something to store.
    """

    def __init__(
        self,
        folder: PathLike | None,
        model: Model,
        space: Space,
        settings: Mapping[str, Any],
        overwrite: bool = False,
    ) -> None:
        self.folder = None if folder is None else files.claim_folder(folder, space.comm, overwrite)
        self._model, self._space, self._comm = model, space, space.comm
        self._settings = dict(settings)
        self._overwrite = overwrite
        self._id = self._comm.bcast(uuid.uuid4().hex)
        self._model_sha256 = ""
        self.times: list[float] = []
        self._rows = SeriesBuffer(model.species)
        self._row_count = 0
        self._started = False
        self._synced = 0  # how many snapshots a checkpoint relies on
        self._index: XdmfIndex | None = None
        self._snapshots = (
            MemorySnapshots()
            if self.folder is None
            else FileSnapshots(self.folder, space, model.species, self._id)
        )

    def row(self, t: float, dt: float, stats: Mapping[str, Statistics]) -> None:
        self._rows.add(t, dt, stats)
        self._row_count += 1
        if self.folder is not None and len(self._rows) >= BUFFERED_ROWS:
            self._flush(self.folder)

    def series(self) -> Series:
        """All rows so far."""
        if self.folder is None:
            return self._rows.series()
        self._flush(self.folder)
        path, names = self.folder / files.SERIES, self._model.species
        return from_root(self._comm, lambda: read_series(path, names, self._row_count))

    def snapshot(self, t: float, state: State) -> None:
        """Store the state at time t. A second one at the same time replaces the first."""
        t = float(t)
        index = len(self.times) - (self.times[-1:] == [t])
        if self.folder is not None:
            self._flush(self.folder)
        if index < self._synced:
            return  # It is this state already, and a new file might not outlast a power cut.
        self._snapshots.write(index, t, state)
        self.times[index:] = [t]
        on_root(self._comm, self._list_snapshots)

    def checkpoint(self, memory: Memory) -> None:
        """Store the memory, once all that the run has recorded so far is on the disk.

        Before the first step a power cut would lose no work, so nothing waits for the disk.
        """
        folder = self.folder
        assert folder is not None
        self._flush(folder)
        durable = self._row_count > 1
        if durable:
            on_root(self._comm, lambda: self._sync(folder))
            self._synced = len(self.times)
        memory.attributes("recorder", self, *_REMEMBERED)
        memory.values["settings"] = plain(self._settings)
        write_checkpoint(folder / files.CHECKPOINT, self._space, memory, durable)

    def rewind(self, memory: Memory, t: float) -> None:
        """Take over the folder as it was at the checkpoint of time t, and drop what came later."""
        folder, species = self.folder, self._model.species
        assert folder is not None
        memory.attributes("recorder", self, *_REMEMBERED)
        self._snapshots = FileSnapshots(folder, self._space, species, self._id)
        self._started = True
        self._synced = len(self.times) if self._row_count > 1 else 0
        submesh = self._space.submesh()

        def drop() -> None:
            assert submesh is not None
            path, rows = folder / files.SERIES, self._row_count
            kept = read_series(path, species, rows, ignore_rest=True)
            if not math.isclose(kept["t"][-1], t, rel_tol=1e-6):
                raise InputError(f"{path} is damaged: it should have {rows} rows up to t = {t:g}.")
            # The lists go first, so that they never name what is gone.
            self._index = XdmfIndex(folder / files.INDEX, submesh, species)
            self._list_snapshots()
            with writing(folder):
                (folder / files.SNAPSHOTS).mkdir(exist_ok=True)
                files.drop_snapshots(folder, keep=len(self.times))
            self._rows.create_file(path, kept)

        on_root(self._comm, drop)

    def finish(
        self,
        t: float,
        state: State,
        stats: Mapping[str, Statistics],
        *,
        status: str,
        message: str = "",
        work: Mapping[str, int],
        seconds: Mapping[str, float],
        notes: Sequence[str] = (),
        pattern: Pattern | None = None,
        series: Series | None = None,
    ) -> Run:
        """Store the last state and the outcome. The default pattern is that of the state alone.

        A caller that has the `series` already passes it, which saves reading it again.
        """
        if status not in (*ENDINGS, UNFINISHED):
            raise ComputationError(f"A run cannot end with the status {status!r}.")
        self.snapshot(t, state)
        pattern = pattern or measure_state(self._space, state[:, 0])
        outcome: dict[str, Any] = {
            "t": float(t),
            "status": status,
            "message": message or "",
            "notes": list(notes),
            "work": dict(work),
            "seconds": dict(seconds),
        }
        if (folder := self.folder) is not None:
            species = {name: asdict(stats[name]) for name in self._model.species}
            results = outcome | {"species": species, "rows": self._row_count}
            results["pattern"] = pattern.to_dict()
            on_root(self._comm, lambda: self._write_manifest(folder, results))
        return Run(
            model=self._model,
            _space=self._space,
            settings=self._settings,
            species=dict(stats),
            pattern=pattern,
            folder=self.folder,
            _state=np.array(state, order="C"),
            series=series or self.series(),
            times=np.array(self.times),
            _read_state=self._snapshots.read,
            **outcome,
        )

    def _flush(self, folder: Path) -> None:
        if not self._started:
            submesh = self._space.submesh()

            def start() -> None:
                grid, species = mesh_data_of(self._space.domain), self._model.species
                assert submesh is not None and grid is not None
                model_file = self._model.to_toml()
                self._model_sha256 = checksum(model_file.encode())
                with writing(folder):
                    files.clear_folder(folder, self._overwrite)
                    self._write_manifest(folder)
                    (folder / files.SNAPSHOTS).mkdir(exist_ok=True)
                self._write_fields(folder)
                write_text(folder / files.MODEL, model_file)
                write_mesh(folder / files.MESH, grid, submesh)
                self._rows.create_file(folder / files.SERIES)
                self._index = XdmfIndex(folder / files.INDEX, submesh, species)

            on_root(self._comm, start)
            self._started = True
        on_root(self._comm, lambda: self._rows.append_to(folder / files.SERIES))
        self._rows.clear()

    def _write_fields(self, folder: Path) -> None:
        given = (self._model.habitat, self._model.initial, self._settings.get("initial") or {})
        if nodal := [each for table in given for each in table.values() if isinstance(each, Nodal)]:
            with replacing(folder / NODAL_FILE) as partial:
                write_nodal(partial, nodal)

    def _sync(self, folder: Path) -> None:
        fresh = map(files.snapshot_name, range(self._synced, len(self.times)))
        for name in (*fresh, files.SNAPSHOTS, *files.OWN_FILES):
            with writing(folder / name), suppress(FileNotFoundError):
                sync(folder / name)

    def _list_snapshots(self) -> None:
        if self.folder is not None and self._index is not None:
            self._write_manifest(self.folder)
            self._index.show(self.times)

    def _write_manifest(self, folder: Path, results: dict[str, Any] | None = None) -> None:
        so_far = {
            "status": UNFINISHED,
            "message": "The run is still going, or it was killed. This is its last snapshot.",
            "notes": [],
            "species": {},
            "work": {},
            "seconds": {},
        }
        entries = {
            "id": self._id,
            "model_sha256": self._model_sha256,
            "versions": versions(),
            "ranks": self._comm.size,
            "domain": {
                "description": self._space.domain.description,
                "periodic": self._space.domain.periodic,
            },
            "degree": self._space.degree,
            "settings": self._settings,
            "results": results or so_far,
            "times": self.times,
        }
        write_manifest(folder, entries, durable=self._synced > 0)
