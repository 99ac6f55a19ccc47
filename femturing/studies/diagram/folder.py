"""Keep a diagram's points as they come: in a folder, or in memory."""

import math
import uuid
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.files import PathLike, named_folder, write_text, writing
from femturing.core.parallel import collectively, on_root
from femturing.core.store import OVERWRITE_ADVICE, Folder, Kind, checked, versions
from femturing.fem.problem import Problem
from femturing.fem.resolution import Resolution
from femturing.fem.system import State
from femturing.model.conditions import BoundaryConditions
from femturing.solvers.continuation.problem import Axis
from femturing.solvers.continuation.records import (
    BranchRecord,
    Direction,
    Progress,
    Record,
    Termination,
)
from femturing.studies.diagram.inspection import Inspector
from femturing.studies.diagram.start import Variation
from femturing.studies.result import boundary_record
from femturing.studies.run.folder import SNAPSHOTS
from femturing.studies.run.series import MEASURES
from femturing.studies.run.snapshots import FileSnapshots, MemorySnapshots
from femturing.studies.stored_problem import (
    PROBLEM_FILES,
    model_checksum,
    read_problem,
    write_problem,
)
from femturing.studies.verification import Finding, worst

TABLE = "points.csv"
COLUMNS = ("number", "branch", "kind", "value", "unstable", "complete", "multiplicity", "frequency")
PICTURE = "diagram.png"
UNFINISHED = "unfinished"
STILL_GOING = "The continuation is still going, or it was killed."
# In the order in which a refusal names them.
ASPECTS = ("model", "parameter", "range", "mesh", "degree", "boundaries", "start")


@dataclass(frozen=True)
class _Place:
    """What is read of the entries `domain` and `boundaries`."""

    description: str
    periodic: str | None
    dirichlet: dict[str, str]
    flux: dict[str, str]
    robin: dict[str, str]


@dataclass(frozen=True)
class _Branch:
    start: int
    origin: int | None
    endings: dict[Direction, str]
    moments: list[float]

    @classmethod
    def of(cls, branch: BranchRecord) -> "_Branch":
        endings = {half: str(why) for half, why in branch.terminations.items()}
        return cls(branch.start, branch.origin, endings, branch.moments)

    def record(self) -> BranchRecord:
        terminations = {half: Termination.parse(why) for half, why in self.endings.items()}
        return BranchRecord(self.start, self.origin, terminations, self.moments)


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The entries of diagram.json."""

    versions: dict[str, str] = field(default_factory=dict)
    id: str
    status: str
    message: str
    model_sha256: str
    species: list[str]
    domain: dict[str, Any]
    degree: int
    boundaries: dict[str, Any]
    vary: str
    range: tuple[float, float]
    scaled: bool
    near: dict[str, Any] | None
    start: str | None
    assembly: str | None
    chosen_mesh_size: float | None = None
    resolution: Resolution | None = None
    uniform: bool
    sizes: list[float]
    points: list[Record]
    branches: list[_Branch]
    exhausted: list[int]

    def check(self) -> None:
        """Raise ValueError or KeyError if the entries do not fit together."""
        checked(self.domain | self.boundaries, _Place)
        if len(self.sizes) != len(self.species):
            raise ValueError(f"'sizes' cannot be {self.sizes!r}")
        if not self.range[0] < self.range[1]:
            raise ValueError("its range is empty")
        for number, point in enumerate(self.points):
            if point.number != number or not 0 <= point.branch < len(self.branches):
                raise ValueError(f"point {number} is out of place")
            for name in self.species:
                if missing := [each for each in MEASURES if each not in point.species[name]]:
                    raise KeyError(missing[0])
        for number, branch in enumerate(self.branches):
            if not self._is_in_place(number, branch):
                raise ValueError(f"branch {number} is out of place")

    def _is_in_place(self, number: int, branch: _Branch) -> bool:
        """Each but the first leaves a branch point of an earlier one."""
        if not (
            0 <= branch.start < len(self.points) and self.points[branch.start].branch == number
        ):
            return False
        if branch.origin is None or not 0 <= branch.origin < branch.start:
            return number == 0 and branch.origin is None
        origin = self.points[branch.origin]
        return origin.kind == "branch" and origin.branch < number


DIAGRAM = Kind(
    "diagram",
    2,
    Manifest,
    files=(f"{SNAPSHOTS}/######.h5", PICTURE, TABLE, *PROBLEM_FILES),
    check=Manifest.check,
    activity="continuation",
    indent=None,
    allow_nan=True,
)


def diagram_folder(path: PathLike, comm: MPI.Comm) -> Folder[Manifest]:
    """The folder that a user means, who may have named its manifest."""
    folder = named_folder(path)
    return Folder(DIAGRAM, folder.parent if folder.name == DIAGRAM.manifest else folder, comm)


def work_so_far(folder: Folder[Manifest], overwrite: bool) -> Manifest | None:
    """The manifest to go on from, or None to begin anew. Nothing on disk changes. Collective."""
    stored = folder.read() if folder.check(overwrite, resume=True) else None
    return stored if stored and stored.points else None


class PointStore:
    """`progress` is as it was last committed, and so always consistent. It is never changed."""

    def __init__(
        self, problem: Problem, variation: Variation, folder: Folder[Manifest] | None
    ) -> None:
        self.problem, self.variation, self.folder = problem, variation, folder
        self.progress = Progress()
        self.status, self.message = UNFINISHED, "The continuation has not begun."
        self.uniform, self.resolution = False, Resolution(True, 0.0)
        self.sizes: list[float] = []
        self._id = self._model_sha256 = ""
        self._states: FileSnapshots | MemorySnapshots = MemorySnapshots()

    @classmethod
    def load(cls, path: PathLike, comm: MPI.Comm) -> "PointStore":
        """Collective."""
        folder = diagram_folder(path, comm)
        if not (stored := folder.read()).points:
            raise InputError(f"The diagram in {folder.path} has not stored a point.")
        store = cls(*_stored_problem(folder, stored, comm), folder)
        store._restore(stored)
        return store

    def inspector(self) -> Inspector:
        """The caller closes it. Collective."""
        return Inspector(self.problem, self.variation, self.uniform, self.sizes)

    def lock(self) -> AbstractContextManager[None]:
        """Keep other writers out of the folder, if there is one. Collective."""
        return nullcontext() if self.folder is None else self.folder.lock()

    def take_up(self, overwrite: bool) -> None:
        """Go on from what the folder holds, which must be this diagram. Collective."""
        if self.folder is None or (stored := work_so_far(self.folder, overwrite)) is None:
            return
        problem, variation = _stored_problem(self.folder, stored, self.problem.comm)
        if names := [*problem.differences(self.problem), *variation.differences(self.variation)]:
            raise InputError(
                f"{self.folder.path} holds a diagram that differs in its "
                f"{' and '.join(sorted(names, key=ASPECTS.index))}. "
                f"{OVERWRITE_ADVICE} to replace it."
            )
        self._restore(stored)

    def create(self, uniform: bool, sizes: list[float]) -> None:
        """Begin anew, in place of what the folder holds. Collective."""
        self.uniform, self.sizes = uniform, sizes
        self._model_sha256 = model_checksum(self.problem.model)
        self._open(self.problem.comm.bcast(uuid.uuid4().hex))
        self.commit(Progress())  # First, so that a half-written folder is known for a diagram's.
        if (folder := self.folder) is None:
            return

        def empty() -> None:
            folder.alone.clear(keep_manifest=True)
            with writing(folder.path):
                (folder.path / SNAPSHOTS).mkdir(exist_ok=True)

        on_root(self.problem.comm, empty)
        write_problem(folder.path, self.problem)

    def write(self, number: int, state: State, tangent: State) -> None:
        self._states.write(number, number, np.hstack([state, tangent]))

    def read(self, number: int) -> tuple[State, State]:
        state, tangent = np.hsplit(self._states.read(number), 2)
        return np.ascontiguousarray(state), np.ascontiguousarray(tangent)

    def commit(self, progress: Progress, status: str = UNFINISHED, why: str = STILL_GOING) -> None:
        """Collective."""
        self.progress = progress.copy()
        self.resolution = self._judged()
        with collectively(self.problem.comm):
            self.set_status(status, why)

    def set_status(self, status: str, message: str) -> None:
        """Not collective, so that it can be called after a failure."""
        self.status, self.message = status, message
        if self.folder is not None and self.problem.comm.rank == 0:
            self.folder.alone.commit(self._manifest())
            write_text(self.folder.path / TABLE, self._table())

    def _table(self) -> str:
        """A row for each point, in order along each branch."""
        pairs = [(name, measure) for name in self.problem.model.species for measure in MEASURES]
        lines = [",".join([*COLUMNS, *(f"{name}_{measure}" for name, measure in pairs)])]
        for record in sorted(self.progress.records, key=lambda each: (each.branch, each.arclength)):
            cells = [getattr(record, name) for name in COLUMNS]
            cells += [record.species[name][measure] for name, measure in pairs]
            lines.append(",".join(str(cell).lower() for cell in cells))
        return "\n".join(lines) + "\n"

    def _manifest(self) -> Manifest:
        problem, variation, progress = self.problem, self.variation, self.progress
        return Manifest(
            versions=versions(),
            id=self._id,
            status=self.status,
            message=self.message,
            model_sha256=self._model_sha256,
            species=list(problem.model.species),
            domain=problem.domain.to_dict(),
            degree=problem.space.degree,
            boundaries=boundary_record(problem),
            vary=variation.axis.name,
            range=(variation.axis.low, variation.axis.high),
            scaled=variation.scaled,
            near=variation.near,
            start=variation.digest,
            assembly=variation.assembly,
            chosen_mesh_size=variation.mesh_size,
            resolution=self.resolution,
            uniform=self.uniform,
            sizes=self.sizes,
            points=progress.records,
            branches=[_Branch.of(each) for each in progress.branches],
            exhausted=progress.exhausted,
        )

    def _restore(self, stored: Manifest) -> None:
        branches = [each.record() for each in stored.branches]
        self.progress = Progress(stored.points, branches, stored.exhausted)
        self.status, self.message = stored.status, stored.message
        self.uniform, self.sizes = stored.uniform, stored.sizes
        self._model_sha256 = stored.model_sha256
        self.variation = replace(self.variation, mesh_size=stored.chosen_mesh_size)
        self._open(stored.id)
        if stored.resolution is None:  # as in format 1
            with closing(self.inspector()) as inspector:
                self.progress.records = [
                    inspector.of_state(each, self.read(each.number)[0]) for each in stored.points
                ]
        self.resolution = stored.resolution or self._judged()

    def _judged(self) -> Resolution:
        records = self.progress.records
        found = (Finding(r.indicator or 0.0, r.shortest_length or math.inf) for r in records)
        return worst(found).on(self.problem.space)

    def _open(self, identifier: str) -> None:
        self._id, species = identifier, self.problem.model.species
        if self.folder is not None:
            names = [*species, *(f"{name}.tangent" for name in species)]
            self._states = FileSnapshots(self.folder.path, self.problem.space, names, identifier)


def _stored_problem(
    folder: Folder[Manifest], stored: Manifest, comm: MPI.Comm
) -> tuple[Problem, Variation]:
    problem = read_problem(
        folder.path,
        comm,
        model_sha256=stored.model_sha256,
        description=stored.domain["description"],
        periodic=stored.boundaries["periodic"],
        degree=stored.degree,
        boundaries=BoundaryConditions.from_dict(stored.boundaries),
        assembly=stored.assembly,
    )
    axis = Axis(stored.vary, *stored.range)
    return problem, Variation(axis, stored.scaled, stored.near, stored.assembly, stored.start)
