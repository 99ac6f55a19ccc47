"""Legacy VTK files, text and binary: unstructured grids and polydata."""

from pathlib import Path

import numpy as np

from femturing.core.errors import InputError
from femturing.domain.cells import Indices
from femturing.domain.readers import content
from femturing.domain.readers.content import Cursor, whole
from femturing.domain.readers.listed_cells import POLYDATA_CODES, Mesh, chosen_labels, vtk_blocks

_TYPES = {
    "char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2", "int": "i4",
    "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "float": "f4", "double": "f8",
    "idtype": "i4",
}  # fmt: skip
_POLYDATA = dict(
    zip(("vertices", "lines", "polygons", "triangle_strips"), POLYDATA_CODES.values(), strict=True)
)
_COMPONENTS = {"vectors": 3, "normals": 3, "tensors": 9, "global_ids": 1, "pedigree_ids": 1}


class _File(Cursor):
    is_binary = False

    def words(self) -> list[str]:
        """The next heading."""
        while (words := self.next_words()) == [b"METADATA"]:
            while self.line().strip():
                pass
        return [word.decode(errors="replace").lower() for word in words]

    def array(self, count: int, kind: str) -> np.ndarray:
        kind = kind.removeprefix("vtk").removeprefix("type")
        dtype = np.dtype(_TYPES.get(kind, kind))
        if self.is_binary:
            return self.binary(count, dtype.newbyteorder(">"))
        return self.text(count) if dtype.kind == "f" else whole(self.text(count))

    def cells(self, count: int, length: int) -> tuple[Indices, Indices]:
        """The size of each cell, and all their nodes."""
        start = self.at
        if (heading := self.words())[:1] == ["offsets"]:
            sizes = np.diff(whole(self.array(count, heading[1])))
            return sizes, whole(self.array(length, self.words()[1]))
        self.at = start
        stream = whole(self.array(length, "int"))
        numbers, starts, at = stream.tolist(), [], 0
        while at < length:
            starts.append(at)
            at += 1 + abs(numbers[at])
        if len(starts) != count:
            raise content.cut_short()
        return stream[starts], np.delete(stream, starts)


def read_vtk(path: Path, data: bytes) -> Mesh:
    file = _File(data.lstrip())
    file.line(), file.line()
    file.is_binary = file.words() == ["binary"]
    points, codes = np.empty((0, 3)), None
    lists, arrays = {}, {}
    count, on_cells = 0, False
    while words := file.words():
        match words:
            case ["dataset", kind]:
                if kind not in ("unstructured_grid", "polydata"):
                    raise InputError(f"It holds a {kind}. Save it as an unstructured grid.")
            case ["points", size, kind]:
                points = file.array(3 * int(size), kind).reshape(-1, 3).astype(np.float64)
            case [key, size, length] if key == "cells" or key in _POLYDATA:
                lists[key] = file.cells(int(size), int(length))
            case ["cell_types", size]:
                codes = whole(file.array(int(size), "int"))
            case ["cell_data" | "point_data" as key, size]:
                count, on_cells = int(size), key == "cell_data"
            case ["scalars", name, kind, *rest]:
                start, width = file.at, int(rest[0]) if rest else 1
                if file.words()[:1] != ["lookup_table"]:
                    file.at = start
                values = file.array(count * width, kind)
                if on_cells and width == 1:
                    arrays[name] = values
            case ["field", _, size]:
                for _ in range(int(size)):
                    name, components, rows, kind = file.words()
                    if kind == "string":
                        for _ in range(min(int(components) * int(rows), len(data))):
                            file.line()
                        continue
                    values = file.array(int(components) * int(rows), kind)
                    if on_cells and components == "1":
                        arrays[name] = values
            case [key, _, kind] if key in _COMPONENTS:
                file.array(count * _COMPONENTS[key], kind)
            case ["texture_coordinates", _, size, kind]:
                file.array(count * int(size), kind)
            case ["color_scalars" | "lookup_table" as key, _, size]:
                total = int(size) * (4 if key == "lookup_table" else count)
                file.array(total, "char" if file.is_binary else "float")
            case _:
                raise InputError(f"It is cut short or damaged at {' '.join(words)[:40]!r}.")
    parts = [lists[key] for key in ("cells", *_POLYDATA) if key in lists]
    if not parts or ("cells" in lists and codes is None):
        raise InputError("It is cut short, or holds no cells.")
    if codes is None:
        codes = np.concatenate(
            [np.full(len(lists[key][0]), code) for key, code in _POLYDATA.items() if key in lists]
        )
    if not file.is_binary:
        content.doubt_open_end(data, path)
    sizes, nodes = map(np.concatenate, zip(*parts, strict=True))
    return points, vtk_blocks(codes, sizes, nodes, points, chosen_labels(arrays))
