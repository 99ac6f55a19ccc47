"""A run's states at chosen times: in memory, or one HDF5 file each. All methods are collective."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import h5py
import numpy as np

from femturing.core.arrays import LinearSubmesh
from femturing.core.errors import InputError
from femturing.core.files import write_text, writing
from femturing.core.parallel import on_root
from femturing.core.store import reading
from femturing.fem.space import Space
from femturing.fem.system import State
from femturing.studies.run.folder import snapshot_name
from femturing.studies.stored_problem import MESH, creating_hdf5

CHUNK_NODES = 1 << 13


def dataset_name(species: str) -> str:
    """The name with escapes, as in %u03b2: VTK's XDMF reader crashes on any but an ASCII path."""
    return species.encode("ascii", "backslashreplace").decode().replace("\\", "%")


class MemorySnapshots:
    def __init__(self) -> None:
        self._states: dict[int, State] = {}

    def write(self, index: int, t: float, state: State) -> None:
        self._states[index] = np.array(state, order="C")

    def read(self, index: int) -> State:
        return self._states[index].copy()


class FileSnapshots:
    """Only rank 0 opens files, and it holds one slab of nodes at a time."""

    def __init__(self, folder: Path, space: Space, species: Sequence[str], run_id: str) -> None:
        self._folder = folder
        self._space = space
        self._names = [dataset_name(name) for name in species]
        self._run_id = run_id

    def write(self, index: int, t: float, state: State) -> None:
        path, size = self._folder / snapshot_name(index), self._space.size

        def create() -> list[h5py.Dataset]:
            file = stack.enter_context(creating_hdf5(path))
            file.attrs.update(t=t, run=self._run_id)
            chunk = (min(size, CHUNK_NODES),)
            return [
                file.create_dataset(name, (size,), "f8", chunks=chunk, fletcher32=True)
                for name in self._names
            ]

        def store(rows: slice, slab: State) -> None:
            with writing(path):
                for column, dataset in enumerate(datasets or []):
                    dataset[rows] = slab[:, column]

        with ExitStack() as stack:
            datasets = on_root(self._space.comm, create)
            self._space.write_slabs(state, store)
            on_root(self._space.comm, stack.close)

    def read(self, index: int) -> State:
        path, size = self._folder / snapshot_name(index), self._space.size

        def open_datasets() -> list[h5py.Dataset]:
            with reading(path):
                file = stack.enter_context(h5py.File(path, "r", locking=False))
                if file.attrs["run"] != self._run_id:
                    raise InputError(f"{path} belongs to another run.")
                if any(file[name].shape != (size,) for name in self._names):
                    raise ValueError(f"it should hold {size} values of each species")
                return [file[name] for name in self._names]

        def fetch(rows: slice) -> State:
            with reading(path):
                return np.column_stack([dataset[rows] for dataset in datasets or []])

        with ExitStack() as stack:
            datasets = on_root(self._space.comm, open_datasets)
            return self._space.read_slabs(fetch)


_TOPOLOGIES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}
_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="2.0"><Domain>
<Grid Name="solution" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = "</Grid>\n</Domain></Xdmf>\n"


class XdmfIndex:
    def __init__(self, path: Path, submesh: LinearSubmesh, species: Sequence[str]) -> None:
        self._path, self._submesh, self._species = path, submesh, species
        self._frames: list[str] = []

    def show(self, times: Sequence[float]) -> None:
        """List the snapshots at these times, which only ever grow in number."""
        for index in range(len(self._frames), len(times)):
            file = snapshot_name(index)
            sources = {name: f"{file}:/{dataset_name(name)}" for name in self._species}
            self._frames.append(frame(self._submesh, f"{MESH}:/skeleton", times[index], sources))
        write_series(self._path, self._frames)


def frame(submesh: LinearSubmesh, group: str, t: float, sources: Mapping[str, str]) -> str:
    """One instant. `group` holds the points and simplices, and `sources` each field's values."""
    nodes, (count, corners) = len(submesh.points), submesh.simplices.shape
    simplices = _data(f"{group}/simplices", f"{count} {corners}", "Int")
    attributes = "".join(
        f'  <Attribute Name={quoteattr(name)} AttributeType="Scalar" Center="Node">'
        f"{_data(source, str(nodes))}</Attribute>\n"
        for name, source in sources.items()
    )
    return (
        f'<Grid Name="solution" GridType="Uniform">\n  <Time Value="{t!r}"/>\n'
        f'  <Topology TopologyType="{_TOPOLOGIES[corners]}" NumberOfElements="{count}" '
        f'NodesPerElement="{corners}">{simplices}</Topology>\n'
        f'  <Geometry GeometryType="XYZ">{_data(f"{group}/points", f"{nodes} 3")}</Geometry>\n'
        f"{attributes}</Grid>\n"
    )


def write_series(path: Path, frames: Iterable[str]) -> None:
    write_text(path, _HEAD + "".join(frames) + _TAIL)


def _data(source: str, shape: str, kind: str = "Float") -> str:
    return (
        f'<DataItem Format="HDF" NumberType="{kind}" Precision="8" Dimensions="{shape}">'
        f"{escape(source)}</DataItem>"
    )
