"""The elements and their groups, into Gmsh and out of it."""

import functools
import re
from pathlib import Path
from typing import Any

import numpy as np


def make_groups_entities(gmsh: Any, file: Path) -> None:
    """Format 2 gives each element its own group, but Gmsh keeps groups only by entity."""
    content = bytearray(file.read_bytes())
    section = re.search(rb"\$Elements\s+(\d+)\s*?\n", content)
    if section is None:
        raise RuntimeError("the mesh has no elements.")
    start, remaining = section.end(), int(section[1])
    if content[:100].split()[2] == b"0":
        end = content.index(b"$EndElements")
        group_then_entity = rb"(?m)^( *\d+ +\d+ +(?![01] )\d+ +)(\d+) +\d+"
        content[start:end] = re.sub(group_then_entity, rb"\1\2 \2", content[start:end])
        file.write_bytes(content)
        return
    order = "<" if b"\n\x01\0\0\0" in content[:40] else ">"
    words = np.frombuffer(content, f"{order}i4", (len(content) - start) // 4, start)
    node_count = functools.cache(lambda kind: gmsh.model.mesh.getElementProperties(kind)[3])
    while remaining > 0:
        kind, count, tags = words[:3].tolist()
        width = 1 + tags + node_count(kind)
        if count < 1 or tags < 0 or 3 + count * width > len(words):
            raise RuntimeError("the list of elements is damaged.")
        rows = words[3 : 3 + count * width].reshape(count, width)
        if tags >= 2:
            rows[:, 2] = rows[:, 1]
        words, remaining = words[3 + rows.size :], remaining - count
    file.write_bytes(content)


def extract(gmsh: Any, is_script: bool) -> tuple[Any, list[Any]]:
    """The points, and for each block its family, order, reference nodes, cells and names."""
    model = gmsh.model
    blocks: list[Any] = []
    for dim, tag in model.getEntities():
        groups = model.getPhysicalGroupsForEntity(dim, tag)
        names = [group_name(gmsh, dim, abs(int(group))) for group in groups]
        if is_script and not names and (dim == 0 or len(model.getAdjacencies(dim, tag)[0])):
            continue  # construction points, and the borders of other entities
        kinds, _, node_tags = model.mesh.getElements(dim, tag)
        for kind, nodes in zip(kinds, node_tags, strict=True):
            name, _, order, count, reference, _ = model.mesh.getElementProperties(kind)
            reference = np.reshape(reference, (count, -1))
            blocks.append([name.split()[0], order, reference, nodes.reshape(-1, count), names])
    tags, coordinates, _ = model.mesh.getNodes()
    tags, first = np.unique(tags, return_index=True)
    points = coordinates.reshape(-1, 3)[first]
    if is_script and blocks:
        used = np.isin(tags, np.concatenate([block[3].ravel() for block in blocks]))
        tags, points = tags[used], points[used]
    for block in blocks:
        if not np.isin(block[3], tags).all():
            raise RuntimeError("some elements refer to missing nodes.")
        block[3] = np.searchsorted(tags, block[3])
    return points, blocks


def group_name(gmsh: Any, dim: int, tag: int) -> str:
    try:
        return str(gmsh.model.getPhysicalName(dim, tag) or tag)
    except UnicodeDecodeError as error:  # saved on Windows
        return error.object.decode(errors="surrogateescape")
