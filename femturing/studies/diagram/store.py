"""Keep the points as they come: in a folder, or in memory."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from femturing.core.files import locked, replacing, write_text, writing
from femturing.core.parallel import collectively, on_root
from femturing.domain import root_mesh_data
from femturing.fem.system import State
from femturing.model.fields import NODAL_FILE, write_nodal
from femturing.solvers.continuation.records import Progress
from femturing.studies.diagram import folder as files
from femturing.studies.diagram.manifest import Manifest, progress_of, write_manifest
from femturing.studies.diagram.points import csv_text
from femturing.studies.diagram.subject import Subject
from femturing.studies.mesh_file import write_mesh
from femturing.studies.model_file import checksum
from femturing.studies.run.folder import MESH, MODEL, SNAPSHOTS
from femturing.studies.run.manifest import UNFINISHED
from femturing.studies.run.snapshots import FileSnapshots, MemorySnapshots
from femturing.studies.spectra.description import boundary_record

STILL_GOING = "The continuation is still going, or it was killed."


class PointStore:
    """`progress` is as it was last committed, and so always consistent. It is never changed."""

    def __init__(self, subject: Subject, folder: Path | None) -> None:
        self.subject, self.folder, self.comm = subject, folder, subject.space.comm
        self.progress = Progress()
        self.status, self.message = UNFINISHED, "The continuation has not begun."
        self.uniform = False
        self.sizes: list[float] = []
        self._id = self._model_sha256 = ""
        self._states: FileSnapshots | MemorySnapshots = MemorySnapshots()

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Keep other writers out of the folder, if there is one. Collective."""
        with ExitStack() as stack:
            if (folder := self.folder) is not None:
                on_root(self.comm, lambda: stack.enter_context(locked(folder, "continuation")))
            yield

    def restore(self, manifest: Manifest) -> None:
        self.progress = progress_of(manifest)
        self.status, self.message = manifest["status"], manifest["message"]
        self.uniform, self.sizes = manifest["uniform"], manifest["sizes"]
        self._model_sha256 = manifest["model_sha256"]
        self._open(manifest["id"])

    def create(self, uniform: bool, sizes: list[float]) -> None:
        """Begin anew, in place of what the folder holds. Collective."""
        space, folder, model_file = self.subject.space, self.folder, self.subject.model.to_toml()
        self.uniform, self.sizes = uniform, sizes
        self._model_sha256 = checksum(model_file.encode())
        self._open(self.comm.bcast(uuid.uuid4().hex))
        self.commit(Progress())  # First, so that a half-written folder is known for a diagram's.
        if folder is None:
            return
        submesh = space.submesh()

        def write() -> None:
            assert submesh is not None
            with writing(folder):
                files.clear(folder)
                (folder / SNAPSHOTS).mkdir(exist_ok=True)
            if nodal := self.subject.nodal:
                with replacing(folder / NODAL_FILE) as partial:
                    write_nodal(partial, nodal)
            write_text(folder / MODEL, model_file)
            write_mesh(folder / MESH, root_mesh_data(space.domain), submesh)

        on_root(self.comm, write)

    def write(self, number: int, state: State, tangent: State) -> None:
        self._states.write(number, number, np.hstack([state, tangent]))

    def read(self, number: int) -> tuple[State, State]:
        state, tangent = np.hsplit(self._states.read(number), 2)
        return np.ascontiguousarray(state), np.ascontiguousarray(tangent)

    def commit(self, progress: Progress, status: str = UNFINISHED, why: str = STILL_GOING) -> None:
        """Collective."""
        self.progress = progress.copy()
        with collectively(self.comm):
            self.set_status(status, why)

    def set_status(self, status: str, message: str) -> None:
        """Not collective, so that it can be called after a failure."""
        self.status, self.message = status, message
        if self.folder is not None and self.comm.rank == 0:
            write_manifest(self.folder, self._entries(), self.progress)
            table = csv_text(self.progress, self.subject.model.species)
            write_text(self.folder / files.TABLE, table)

    def _entries(self) -> Manifest:
        subject, space = self.subject, self.subject.space
        return {
            "id": self._id,
            "status": self.status,
            "message": self.message,
            "model_sha256": self._model_sha256,
            "species": subject.model.species,
            "domain": space.domain.to_dict(),
            "degree": space.degree,
            "boundaries": boundary_record(space.domain, subject.boundaries),
            "vary": subject.axis.name,
            "range": [subject.axis.low, subject.axis.high],
            "scaled": subject.scaled,
            "near": subject.near,
            "start": subject.start,
            "assembly": subject.assembly,
            "uniform": self.uniform,
            "sizes": self.sizes,
        }

    def _open(self, identifier: str) -> None:
        self._id, species = identifier, self.subject.model.species
        if self.folder is not None:
            names = [*species, *(f"{name}.tangent" for name in species)]
            self._states = FileSnapshots(self.folder, self.subject.space, names, identifier)
