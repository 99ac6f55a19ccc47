"""The folders of a spectrum and of a stability analysis: their manifests, and the modes' files."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal, NotRequired, TypedDict

import h5py
from mpi4py import MPI

from femturing.core.arguments import check_flag
from femturing.core.arrays import Floats
from femturing.core.files import PathLike, writing
from femturing.core.parallel import on_root
from femturing.core.store import Folder, Kind, versions
from femturing.fem.problem import Problem
from femturing.fem.resolution import Resolution
from femturing.fem.space import Space
from femturing.studies.result import ProblemResult
from femturing.studies.run import snapshots as xdmf
from femturing.studies.run.snapshots import dataset_name
from femturing.studies.stored_problem import creating_hdf5, right_handed, write_array

type Frame = Mapping[str, Floats]
"""Named values at this rank's nodes."""

STATE = -1  # the number of the frame that holds the state, before mode 0
INDEX, SHAPES = "modes.xdmf", "modes.h5"
TABLE, GALLERY = "modes.csv", "modes.png"


class _Manifest(TypedDict):
    """The result's `to_dict`, with two more entries. A number that is not finite is None."""

    versions: dict[str, str]
    model_file: str
    model: dict[str, Any]
    domain: dict[str, Any]
    degree: int
    boundaries: dict[str, Any]
    modes: list[dict[str, float | None]]
    unstable: int
    notes: list[str]
    resolution: NotRequired[dict[str, Any]]


class SpectrumManifest(_Manifest):
    equilibrium: dict[str, Any]
    pieces: int
    exact: bool
    growing: list[tuple[int, int]]
    fastest: int | None
    leray_schauder: dict[str, Any]
    smallest_scale: float | None
    vary: str | None
    range: tuple[float, float] | None
    thresholds: list[dict[str, Any]]


class StabilityManifest(_Manifest):
    verdict: Literal["unstable", "neutral", "stable", "undecided"]
    neutral: int
    complete: bool
    drift: float | None
    about: str
    polishing: dict[str, int | float | None] | None


def picture_name(kind: str) -> str:
    return f"{kind}.png"


def _kind[M](name: str, schema: type[M], *extras: str, excludes: str) -> Kind[M]:
    return Kind(
        name,
        1,
        schema,
        files=(picture_name(name), INDEX, SHAPES, *extras),
        foreign_files="allow",
        excludes=(excludes,),
        activity="computation",
    )


SPECTRUM = _kind("spectrum", SpectrumManifest, TABLE, GALLERY, excludes="stability")
STABILITY = _kind("stability", StabilityManifest, excludes="spectrum")


def check_folder(kind: Kind[Any], path: PathLike | None, overwrite: bool, comm: MPI.Comm) -> None:
    """Refuse a folder before the computation, without changing it. Collective."""
    if path is not None:
        check_flag("overwrite", overwrite)
        Folder(kind, path, comm).check(overwrite)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModesResult(ProblemResult, ABC):
    """A result whose folder holds a series of modes."""

    _kind: ClassVar[Kind[Any]]
    _problem: Problem
    notes: tuple[str, ...]
    resolution: Resolution
    """Whether the mesh was fine enough for the modes that decide the result."""

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Store the numbers, the pictures and the modes for ParaView in a folder. Collective."""
        overwrite = check_flag("overwrite", overwrite)
        folder = Folder(self._kind, path, self._problem.comm)
        manifest = {"versions": versions(), **self.to_dict(), "model_file": self.model.to_toml()}
        with folder.claim(overwrite):
            folder.withdraw()
            _write_frames(folder.path, self._space, self._frames())
            self._write_others(folder.path)
            folder.commit(manifest)  # Last, so that a folder with a manifest is whole.
        return folder.path

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def _frames(self) -> Iterable[tuple[int, Frame]]: ...

    @abstractmethod
    def _write_others(self, place: Path) -> None: ...


def _write_frames(folder: Path, space: Space, frames: Iterable[tuple[int, Frame]]) -> None:
    """ParaView steps through the frames as it would through times."""
    path, submesh = folder / SHAPES, space.submesh()
    grids: list[str] = []

    def create() -> h5py.File:
        assert submesh is not None
        file = stack.enter_context(creating_hdf5(path))
        write_array(file, "points", submesh.points)
        write_array(file, "simplices", right_handed(submesh))
        return file

    def store(number: int, fields: Mapping[str, Any]) -> None:
        assert file is not None and submesh is not None
        group = "state" if number == STATE else f"modes/{number}"
        places = {name: f"{group}/{dataset_name(name)}" for name in fields}
        with writing(path):
            for name, values in fields.items():
                write_array(file, places[name], values)
        sources = {name: f"{SHAPES}:/{place}" for name, place in places.items()}
        grids.append(xdmf.frame(submesh, f"{SHAPES}:", number, sources))

    with ExitStack() as stack:
        file = on_root(space.comm, create)
        for number, frame in frames:
            fields = {name: space.gather(values) for name, values in frame.items()}
            on_root(space.comm, partial(store, number, fields))
        on_root(space.comm, stack.close)
    on_root(space.comm, lambda: xdmf.write_series(folder / INDEX, grids))
