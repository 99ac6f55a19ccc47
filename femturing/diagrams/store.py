"""Keep the points as they come: in a folder, or in memory."""

import json
import uuid
from copy import deepcopy
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from femturing.continuation.records import BranchRecord, Progress, Record
from femturing.diagrams import folder as files
from femturing.diagrams.points import csv_text
from femturing.diagrams.subject import Subject
from femturing.domain import grid_of
from femturing.fem.system import State
from femturing.files import replacing, write_text, writing
from femturing.model.fields import NODAL_FILE, write_nodal
from femturing.parallel import on_root
from femturing.results.folder import MESH, MODEL, SNAPSHOTS, reading
from femturing.results.manifest import UNFINISHED, plain, versions
from femturing.results.mesh_file import write_mesh
from femturing.results.snapshots import FileSnapshots, MemorySnapshots

STILL_GOING = "The continuation is still going, or it was killed."


class PointStore:
    """`progress` is as it was last committed, and so always consistent."""

    def __init__(self, subject: Subject, folder: Path | None, identity: dict[str, Any]) -> None:
        self.subject, self.folder, self.identity = subject, folder, identity
        self.progress = Progress()
        self.status, self.message = UNFINISHED, "The continuation has not begun."
        self.uniform = False
        self.sizes: list[float] = []
        self._id = ""
        self._states: FileSnapshots | MemorySnapshots = MemorySnapshots()

    def restore(self, manifest: dict[str, Any]) -> None:
        assert self.folder is not None
        with reading(self.folder / files.MANIFEST):
            self.progress = _progress_from(manifest["progress"])
            self.status, self.message = manifest["status"], manifest["message"]
            self.uniform, self.sizes = manifest["uniform"], manifest["sizes"]
            self._open(manifest["id"])

    def create(self, uniform: bool, sizes: list[float]) -> None:
        """Begin anew, in place of what the folder holds. Collective."""
        space, folder = self.subject.space, self.folder
        self.uniform, self.sizes = uniform, sizes
        self._open(space.comm.bcast(uuid.uuid4().hex))
        self.commit(Progress())
        if folder is None:
            return
        skeleton, grid = space.skeleton(), grid_of(space.domain)

        def write() -> None:
            assert skeleton is not None and grid is not None
            with writing(folder):
                files.clear(folder)
                (folder / SNAPSHOTS).mkdir(exist_ok=True)
            if nodal := self.subject.nodal:
                with replacing(folder / NODAL_FILE) as partial:
                    write_nodal(partial, nodal)
            write_text(folder / MODEL, self.subject.model.to_toml())
            write_mesh(folder / MESH, grid, skeleton)

        on_root(space.comm, write)

    def write(self, number: int, state: State, tangent: State) -> None:
        self._states.write(number, number, np.hstack([state, tangent]))

    def read(self, number: int) -> tuple[State, State]:
        state, tangent = np.hsplit(self._states.read(number), 2)
        return np.ascontiguousarray(state), np.ascontiguousarray(tangent)

    def commit(self, progress: Progress) -> None:
        self.progress = copy_of(progress)
        on_root(self.subject.space.comm, lambda: self.set_status(UNFINISHED, STILL_GOING))
        self.status, self.message = UNFINISHED, STILL_GOING

    def set_status(self, status: str, message: str) -> None:
        """Not collective, so that it can be called after a failure."""
        self.status, self.message = status, message
        subject = self.subject
        if self.folder is None or subject.space.comm.rank:
            return
        progress = vars(self.progress) | {
            "records": [vars(record) for record in self.progress.records],
            "branches": [asdict(branch) for branch in self.progress.branches],
        }
        entries = {
            "kind": files.KIND,
            "format": files.FORMAT,
            "id": self._id,
            "versions": versions(),
            "status": status,
            "message": message,
            "identity": self.identity,
            "domain": subject.space.domain.description,
            "scaled": subject.scaled,
            "near": subject.near,
            "assembly": subject.assembly,
            "uniform": self.uniform,
            "sizes": self.sizes,
            "progress": progress,
        }
        write_text(self.folder / files.MANIFEST, json.dumps(entries, default=plain) + "\n")
        write_text(self.folder / files.TABLE, csv_text(self.progress, subject.model.species))

    def _open(self, identifier: str) -> None:
        self._id, species = identifier, self.subject.model.species
        if self.folder is not None:
            names = [*species, *(f"{name}.tangent" for name in species)]
            self._states = FileSnapshots(self.folder, self.subject.space, names, identifier)


def copy_of(progress: Progress) -> Progress:
    """Records never change, so they are shared."""
    return replace(deepcopy(replace(progress, records=[])), records=list(progress.records))


def _progress_from(entries: dict[str, Any]) -> Progress:
    records = [Record(**each) for each in entries["records"]]
    branches = [BranchRecord(**each) for each in entries["branches"]]
    for number, record in enumerate(records):
        if record.number != number or not 0 <= record.branch < len(branches):
            raise ValueError(f"point {number} is out of place")
    return replace(Progress(**entries), records=records, branches=branches)
