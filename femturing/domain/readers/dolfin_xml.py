"""Legacy DOLFIN XML, with the label files that dolfin-convert writes beside it."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, unknown, warn
from femturing.domain import cells as reference
from femturing.domain.blocks import RawMesh
from femturing.domain.cells import Indices
from femturing.domain.readers import _content as content
from femturing.domain.readers._meshes import labelled, mesh_format

_UNSET = 2.0**31 - 1  # and above: DOLFIN's mark for no label


def read_dolfin(path: Path, data: bytes) -> RawMesh:
    mesh = content.child(content.parse_xml(data), "mesh")
    kind = mesh.attrib["celltype"]
    if kind not in reference.CELL_TYPES:
        raise unknown("cell type", kind, reference.CELL_TYPES)
    dim, vertices = reference.dimension(kind), content.child(mesh, "vertices")
    nodes = _table(vertices, ["index", *(axis for axis in "xyz" if axis in vertices[0].attrib)])
    corners = [f"v{corner}" for corner in range(reference.corner_count(kind))]
    table = content.whole(_table(content.child(mesh, "cells"), ["index", *corners]))
    numbers, cells = content.whole(nodes[:, 0]), table[np.argsort(table[:, 0]), 1:]
    labels, blocks = np.full(len(cells), "", dtype="U20"), []
    for marks in _marks(path, mesh):
        facets = _facets(kind, cells)
        if marks.find("value") is not None:
            rows = _table(marks, ["cell_index", "local_entity", "value"])
            cell, local, values = content.whole(rows[rows[:, 2] < _UNSET]).T
            index, facets = cell, facets[cell, local]
        else:
            rows = _table(marks, ["index", "value"])
            index, values = content.whole(rows[rows[:, 1] < _UNSET]).T
            if int(marks.attrib["dim"]) == dim - 1:
                facets = _numbered(path, facets, index, values)
        if int(marks.attrib["dim"]) == dim:
            labels[index] = values
        elif int(marks.attrib["dim"]) == dim - 1 and len(facets):
            blocks += labelled(
                reference.facet_type(kind), content.positions(numbers, facets), values
            )
    return nodes[:, 1:], labelled(kind, content.positions(numbers, cells), labels) + blocks


def _marks(path: Path, mesh: Element) -> list[Element]:
    found = mesh.findall("domains/mesh_value_collection")
    stem = path.name.removesuffix(".gz").removesuffix(".xml")
    for ending in ("physical_region.xml", "facet_region.xml"):
        for file in (path.with_name(f"{stem}_{ending}{zipped}") for zipped in ("", ".gz")):
            if file.is_file():
                try:
                    root = content.parse_xml(content.load(file))
                except InputError as error:
                    raise InputError(f"{file.name}, beside it: {error}") from None
                found += root.findall(".//mesh_value_collection") or root.findall("*[entity]")
    return [marks for marks in found if len(marks)]


def _facets(kind: str, cells: Indices) -> Indices:
    """Each cell's facets, in DOLFIN's local order."""
    local = reference.entities(kind, reference.dimension(kind) - 1)
    if kind in reference.SIMPLICES:
        return np.sort(cells, axis=1)[:, sorted(local, reverse=kind != "interval")]
    by_axis = [0, 3, 1, 2] if kind == "quadrilateral" else [0, 5, 1, 4, 2, 3]
    return cells[:, local][:, by_axis]


def _numbered(path: Path, facets: Indices, index: Indices, values: Indices) -> Indices:
    """The facets at `index`. Old DOLFINs number them as met, newer ones in sorted order.

    The file does not say which, so take the one that puts more labels on the boundary.
    """
    rows = np.sort(facets.reshape(-1, facets.shape[2]), axis=1)
    rows, first, cells = np.unique(rows, axis=0, return_index=True, return_counts=True)
    orders = [np.arange(len(rows)), np.argsort(first)]
    outside = [cells[order[index[values != 0]]] == 1 for order in orders]
    best = int(outside[1].sum() > outside[0].sum())
    if not outside[best].all():
        warn(f"{path.name}: some facet labels lie inside, so check that they are where you expect.")
    return rows[orders[best][index]]


def _table(parent: Element, keys: list[str]) -> Floats:
    if len(parent) != int(parent.get("size", len(parent))):
        raise InputError(f"It is damaged: <{parent.tag}> is not of the size that it announces.")
    words = [item.attrib[key].encode() for item in parent for key in keys]
    return content.floats(words).reshape(-1, len(keys))


FORMATS = (mesh_format("DOLFIN XML", content.xml_signature("dolfin"), read_dolfin, priority=50),)
