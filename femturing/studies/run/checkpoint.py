"""The checkpoint file, which any number of ranks can read.

It holds a line with its format, a line of JSON with the values and the arrays' shapes, the arrays
as little-endian doubles, and a SHA-256 digest of all that.
"""

import hashlib
import json
import math
import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.core.files import replacing, writing
from femturing.core.parallel import from_root, on_root
from femturing.core.store import check_format, reading
from femturing.fem.gathering import Gathering
from femturing.fem.space import Space
from femturing.solvers.time.checkpoint import Checkpoint

FORMAT = 1
_KIND = b"femturing checkpoint "
_NUMBER = np.dtype("<f8")
_DIGEST_BYTES = 32
_BLOCK_BYTES = 1 << 20


def write_checkpoint(path: Path, gather: Gathering, saved: Checkpoint, durable: bool) -> None:
    """Collective. The former checkpoint stays until this one is whole."""
    comm, digest = gather.comm, hashlib.sha256()

    def create() -> BinaryIO:
        return stack.enter_context(stack.enter_context(replacing(path, durable)).open("wb"))

    def put(data: bytes | memoryview) -> None:
        assert file is not None
        digest.update(data)
        with writing(path):
            file.write(data)

    def put_array(array: Floats | None) -> None:
        put(np.ascontiguousarray(array, _NUMBER).data)

    def begin() -> None:
        header = {
            "values": saved.values,
            "tables": {name: table.shape for name, table in saved.tables.items()},
            "fields": {name: (gather.size, *each.shape[1:]) for name, each in saved.fields.items()},
        }
        put(b"%b%d\n%b\n" % (_KIND, FORMAT, json.dumps(header, default=_tagged).encode()))
        for table in saved.tables.values():
            put_array(table)

    with ExitStack() as stack:
        file = on_root(comm, create)
        on_root(comm, begin)
        for values in saved.fields.values():
            on_root(comm, partial(put_array, gather(values)))
        on_root(comm, lambda: put(digest.digest()))
        on_root(comm, stack.close)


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
        values: dict[str, dict[str, Any]] = _read_header(file, path)["values"]
        return values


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
    check_format(path, version, FORMAT, "resume")
    header: dict[str, Any] = json.loads(file.readline(), object_hook=_untagged)
    return header


def _tagged(value: np.ndarray | np.generic) -> Any:
    return {"$array": value.tolist()} if isinstance(value, np.ndarray) else value.item()


def _untagged(entries: dict[str, Any]) -> Any:
    return np.array(entries["$array"]) if entries.keys() == {"$array"} else entries
