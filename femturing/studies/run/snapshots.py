"""A run's states on the disk or in memory: its snapshots, their index and its checkpoint."""

import hashlib
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO
from xml.sax.saxutils import escape, quoteattr

import h5py
import numpy as np

from femturing.core.arrays import Floats, LinearSubmesh
from femturing.core.errors import InputError
from femturing.core.files import replacing, write_text, writing
from femturing.core.parallel import from_root, on_root
from femturing.core.store import check_format, reading
from femturing.fem.space import Space
from femturing.fem.system import State
from femturing.solvers.time.checkpoint import Checkpoint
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
    """One HDF5 file each. Only rank 0 opens them, and holds a slab at a time. Collective."""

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


CHECKPOINT_FORMAT = 1
_KIND = b"femturing checkpoint "
_NUMBER = np.dtype("<f8")
_DIGEST_BYTES = 32
_BLOCK_BYTES = 1 << 20


def write_checkpoint(path: Path, space: Space, saved: Checkpoint, durable: bool) -> None:
    """For any number of ranks to read. The former one stays until it is whole. Collective.

    It holds a line with its format, a line of JSON with the values and the arrays' shapes, the
    arrays as little-endian doubles, and a SHA-256 digest of all that.
    """
    digest = hashlib.sha256()

    def create() -> BinaryIO:
        partial = stack.enter_context(replacing(path, durable))
        return stack.enter_context(partial.open("wb"))

    def put(data: bytes) -> None:
        assert file is not None
        digest.update(data)
        with writing(path):
            file.write(data)

    def begin() -> None:
        header = {
            "values": saved.values,
            "tables": {name: table.shape for name, table in saved.tables.items()},
            "fields": {name: (space.size, *each.shape[1:]) for name, each in saved.fields.items()},
        }
        text = json.dumps(header, default=_tagged).encode()
        put(b"%b%d\n%b\n" % (_KIND, CHECKPOINT_FORMAT, text))
        for table in saved.tables.values():
            put(_as_bytes(table))

    with ExitStack() as stack:
        file = on_root(space.comm, create)
        on_root(space.comm, begin)
        for values in saved.fields.values():
            space.write_slabs(values, lambda _, slab: put(_as_bytes(slab)))
        on_root(space.comm, lambda: put(digest.digest()))
        on_root(space.comm, stack.close)


def check_checkpoint(path: Path) -> dict[str, dict[str, Any]]:
    """The checkpoint's values, once every byte of it is known to be sound."""
    with reading(path), path.open("rb") as file:
        digest = hashlib.sha256()
        left = os.fstat(file.fileno()).st_size - _DIGEST_BYTES
        while left > 0 and (block := file.read(min(left, _BLOCK_BYTES))):
            digest.update(block)
            left -= len(block)
        if file.read() != digest.digest():
            raise ValueError(
                "its checksum does not match. Restore it from a copy, or start a new run from "
                "the last snapshot with --initial-from"
            )
        file.seek(0)
        return _read_header(file, path)["values"]


def read_checkpoint(path: Path, space: Space) -> Checkpoint:
    """Of a file that has passed `check_checkpoint`. Collective."""

    def start() -> BinaryIO:
        with reading(path):
            return stack.enter_context(path.open("rb"))

    def take(shape: list[int]) -> Floats:
        assert file is not None
        with reading(path):
            data = file.read(math.prod(shape) * _NUMBER.itemsize)
            return np.frombuffer(data, _NUMBER).reshape(shape).astype(float)

    def begin() -> tuple[dict[str, Any], dict[str, Floats]]:
        assert file is not None
        header = _read_header(file, path)
        if any(shape[0] != space.size for shape in header["fields"].values()):
            raise InputError(f"{path} does not fit the mesh beside it.")
        return header, {name: take(shape) for name, shape in header["tables"].items()}

    def field(columns: list[int]) -> Floats:
        return space.read_slabs(lambda rows: take([len(range(space.size)[rows]), *columns]))

    with ExitStack() as stack:
        file = on_root(space.comm, start)
        header, tables = from_root(space.comm, begin)
        fields = {name: field(shape[1:]) for name, shape in header["fields"].items()}
    return Checkpoint(header["values"], tables, fields)


def _read_header(file: BinaryIO, path: Path) -> dict[str, Any]:
    version = int(file.readline().removeprefix(_KIND))
    check_format(path, version, CHECKPOINT_FORMAT, "resume")
    return json.loads(file.readline(), object_hook=_untagged)


def _as_bytes(array: Floats) -> bytes:
    return array.astype(_NUMBER, copy=False).tobytes()


def _tagged(value: np.ndarray | np.generic) -> Any:
    return {"$array": value.tolist()} if isinstance(value, np.ndarray) else value.item()


def _untagged(entries: dict[str, Any]) -> Any:
    return np.array(entries["$array"]) if entries.keys() == {"$array"} else entries
