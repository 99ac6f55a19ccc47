"""Meshes that are bare tables of numbers: FreeFem's, and Triangle's and TetGen's."""

import re
from pathlib import Path

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.domain import cells as reference
from femturing.domain.blocks import Block, RawMesh
from femturing.domain.cells import Indices
from femturing.domain.readers import _content as content
from femturing.domain.readers._meshes import labelled, mesh_format, references

_PAIR = re.compile(r"(?i)\.(node|ele)(\.gz)?$")


def is_freefem(path: Path, head: bytes) -> bool:
    """Three counts, then nodes with a label each. A list of points has rows of one length."""
    rows = content.rows_of(head)[:-1]
    if len(rows) < 2 or len(rows[0]) != 3 or not all(word.isdigit() for word in rows[0]):
        return False
    nodes, cells, _ = map(int, rows[0])
    if nodes < 3 or cells < 1 or len(rows[1]) not in (3, 4):
        return False
    if ".msh" in path.name.lower():
        return True
    rows = rows if len(rows) > nodes + 1 else content.rows_of(content.load(path))
    return len(rows) > nodes + 1 and len(rows[nodes + 1]) in (4, 5)


def read_freefem(path: Path, data: bytes) -> RawMesh:
    header, *rows = content.rows_of(data)
    nodes, cells, facets = map(int, header)
    if len(rows) < nodes + cells + facets:
        raise content.cut_short()
    if len(rows) > nodes + cells + facets:
        raise content.overlong("lines")
    blocks = []
    dim = len(rows[nodes]) - 2
    for part, part_dim in ((rows[nodes : nodes + cells], dim), (rows[nodes + cells :], dim - 1)):
        if any(len(row) != part_dim + 2 for row in part):
            raise InputError("A line is cut short, or has too many numbers.")
        table = content.whole(content.floats(part)).reshape(-1, part_dim + 2)
        kind = reference.SIMPLICES[part_dim]
        blocks += labelled(kind, table[:, :-1] - 1, references(table[:, -1]))
    content.doubt_open_end(data, path)
    return content.floats(rows[:nodes])[:, :-1], blocks


def is_triangle(path: Path, head: bytes) -> bool:
    """The suffixes are part of this format: they are how one file finds the other."""
    return bool(_PAIR.search(path.name) and re.match(rb"\s*\d+\s", content.uncommented(head)))


def read_triangle(path: Path, data: bytes) -> RawMesh:
    header, nodes = _table(path, "node")
    dim, attributes, marked = [*header[1:], *(2, 0, 0)[len(header) - 1 :]][:3]
    numbers, points = content.whole(nodes[:, 0]), nodes[:, 1 : 1 + dim]
    header, table = _table(path, "ele")
    width = header[1] if header[1:] else dim + 1
    if nodes.shape[1] < 1 + dim + attributes + marked or table.shape[1] < 1 + sum(header[1:3]):
        raise content.cut_short()
    cell_dim = 2 if width in (3, 6) else 3
    # Further nodes are the midpoints of straight edges, and say nothing new.
    cells = content.positions(numbers, content.whole(table[:, 1 : 2 + cell_dim]))
    has_labels = table.shape[1] > 1 + width and table[:, -1].any()
    labels = np.char.mod("%.15g", table[:, -1]) if has_labels else None
    blocks = labelled(reference.SIMPLICES[cell_dim], cells, labels)
    if _beside(path, suffix := "edge" if cell_dim == 2 else "face"):
        header, table = _table(path, suffix)
        if header[1:2] == [1]:
            column = 1 + cell_dim if width == cell_dim + 1 else -1
            rows = content.whole(table[table[:, column] != 0])
            facets = content.positions(numbers, rows[:, 1 : 1 + cell_dim])
            blocks += labelled(reference.SIMPLICES[cell_dim - 1], facets, rows[:, column])
            return points, blocks
    if marked:
        blocks += _marked_facets(points, cells, content.whole(nodes[:, 1 + dim + attributes]))
    return points, blocks


def _beside(path: Path, suffix: str) -> Path | None:
    stem = _PAIR.sub("", path.name)
    endings = (suffix, suffix.upper(), f"{suffix}.gz")
    return next((f for end in endings if (f := path.with_name(f"{stem}.{end}")).is_file()), None)


def _table(given: Path, suffix: str) -> tuple[list[int], Floats]:
    if not (path := _beside(given, suffix)):
        raise InputError(f"It needs the file {_PAIR.sub('', given.name)}.{suffix} beside it.")
    data = content.load(path)
    rows = content.rows_of(data.replace(b",", b" "))
    if len(rows) < 2 or len(rows) - 1 != int(rows[0][0]) or len(set(map(len, rows[1:]))) > 1:
        raise InputError(f"{path.name} is cut short, or its lines do not match its first line.")
    content.doubt_open_end(data, path)
    return [int(word) for word in rows[0]], content.floats(rows[1:])


def _marked_facets(points: Floats, cells: Indices, markers: Indices) -> list[Block]:
    """A corner has the marker of just one of its sides, so a facet asks its flattest node."""
    dim = cells.shape[1] - 1
    facets = reference.entity_rows(cells, reference.SIMPLICES[dim], dim - 1)
    facets = facets[reference.unshared(facets)]
    spans = points[facets[:, 1:]] - points[facets[:, :1]]
    axes = np.linalg.svd(spans)[2][:, -1] if dim == 3 else spans[:, 0]
    axes /= np.linalg.norm(axes, axis=1, keepdims=True).clip(min=1e-300)
    spread = np.zeros((len(points), points.shape[1], points.shape[1]))
    np.add.at(spread, facets, (axes[:, :, None] * axes[:, None, :])[:, None])
    bend = np.linalg.eigvalsh(spread)[:, -2]
    labels = markers[facets[np.arange(len(facets)), bend[facets].argmin(axis=1)]]
    return labelled(reference.SIMPLICES[dim - 1], facets[labels != 0], labels[labels != 0])


FORMATS = (
    mesh_format("Triangle or TetGen", is_triangle, read_triangle, priority=110),
    mesh_format("FreeFem", is_freefem, read_freefem, priority=120),
)
