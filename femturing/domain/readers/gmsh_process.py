"""The program that runs Gmsh: `python gmsh_process.py FILE ANSWER REQUEST`.

Gmsh has global state, prints, ignores Ctrl-C and can crash on a damaged file, so it gets a process
of its own. This file imports nothing from femturing, which would start MPI.
"""

import functools
import json
import math
import os
import pickle
import re
import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

_UNSET = 1e22  # Gmsh's "no size"
_CELLS_PER_CUBE = {1: 1.0, 2: 2.3, 3: 4.6}  # in a cube whose side is the mesh size
_EDGES_PER_CIRCLE = 32


class TooLarge(Exception):
    """Holds the number of cells and the mesh size."""


def answer(file: str, request: dict[str, Any]) -> tuple[Any, ...]:
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
    except (ImportError, OSError, AttributeError) as error:
        return ("unavailable", str(error))
    gmsh.option.setNumber("General.Terminal", 0)
    is_script = file.endswith(".geo")
    gmsh.logger.start()
    try:
        if request.get("groups_on_elements"):
            make_groups_entities(gmsh, Path(file))
        gmsh.merge(file)
        raise_logged_error(gmsh)
        notes = generate(gmsh, request) if is_script else []
        raise_logged_error(gmsh)
        return ("mesh", *extract(gmsh, is_script), notes)
    except TooLarge as error:
        return ("too large", *error.args)
    except Exception as error:  # Gmsh raises nothing narrower
        return ("failed", str(error))


def raise_logged_error(gmsh: Any) -> None:
    for line in gmsh.logger.get():
        if line.startswith("Error"):
            raise RuntimeError(line.removeprefix("Error: "))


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


def generate(gmsh: Any, request: dict[str, Any]) -> list[str]:
    """Mesh the open geometry. Returns warnings."""
    model, option = gmsh.model, gmsh.option
    dim = max((dim for dim, _ in model.getEntities()), default=0)
    if dim == 0:
        raise RuntimeError("the script defines no curve, surface or volume.")
    notes = []
    if dim == 1 and not model.getBoundary(model.getEntities(1)):
        notes.append("the curves bound no Plane Surface, so the domain is the curves themselves")
    asked = request["asked"]
    if not asked and any(len(tags) for tags in model.mesh.getElements(dim)[1]):
        return notes  # the script made or merged its own mesh
    if all(model.getType(*entity).startswith("Discrete") for entity in model.getEntities(dim)):
        notes += ["the mesh size may be ignored, because the script merges a mesh"] * bool(asked)
    else:
        model.mesh.clear()
    boxes = np.array([model.getBoundingBox(*entity) for entity in model.getEntities(dim)])
    extents = np.sort(boxes[:, 3:].max(axis=0) - boxes[:, :3].min(axis=0))[::-1]
    box_measure = float(np.prod(extents[:dim]))
    if asked:
        override_sizes(gmsh, asked, request["counts_cells"])
        size = asked
    else:
        fallback = box_measure ** (1 / dim) / request["cells_across"][dim - 1]
        size = limit_sizes(gmsh, request, float(extents[0]) / 10, fallback)
    cells_per_measure = _CELLS_PER_CUBE[dim] * math.prod([1 / size] * dim)
    # A box can hold far more than a thin shape does, or less than a folded one, so look closer.
    if 10 * box_measure * cells_per_measure > request["most_cells"]:
        coarse = float(extents[0]) / (20 if dim == 3 else 150)
        cells = rough_measure(gmsh, dim, coarse) * cells_per_measure
        if cells > request["most_cells"]:
            raise TooLarge(cells, size)
    option.setNumber("General.NumThreads", 1)  # the same mesh every time
    mesh_checked(gmsh, dim)
    for _, tag in model.getEntities(dim):
        if not any(len(tags) for tags in model.mesh.getElements(dim, tag)[1]):
            kind = ("curve", "surface", "volume")[dim - 1]
            raise RuntimeError(f"{kind} {tag} got no cells. Does its boundary cross itself?")
    return notes


def mesh_checked(gmsh: Any, dim: int) -> None:
    """Mesh the curves first, since Gmsh never finishes a surface whose outline crosses itself."""
    import shapely

    model = gmsh.model
    planes = [face for face in model.getEntities(2) if model.getType(*face) == "Plane"]
    if planes:
        order = gmsh.option.getNumber("Mesh.ElementOrder")
        gmsh.option.setNumber("Mesh.ElementOrder", 1)
        model.mesh.generate(1)
        gmsh.option.setNumber("Mesh.ElementOrder", order)
    for face in planes:
        curves = {abs(tag) for _, tag in model.getBoundary([face], combined=False)}
        ends = [model.mesh.getNodesByElementType(1, tag, False)[1] for tag in curves]
        points = np.concatenate([[], *ends]).reshape(-1, 3)
        if len(points) > 2:
            axes = np.linalg.eigh(np.cov(points.T))[1][:, 1:]
            if not shapely.multilinestrings((points @ axes).reshape(-1, 2, 2)).is_simple:
                raise RuntimeError(
                    f"the outline of surface {face[1]} crosses itself. "
                    "If only its mesh does, choose a smaller mesh size."
                )
    model.mesh.generate(dim)


def override_sizes(gmsh: Any, size: float, counts_cells: bool) -> None:
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)
    if counts_cells:
        gmsh.model.mesh.removeConstraints()
    options = {"FromPoints": 0, "FromCurvature": 0, "Factor": 1, "Min": 0, "Max": size}
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)


def limit_sizes(gmsh: Any, request: dict[str, Any], coarsest: float, fallback: float) -> float:
    """Keep the script's sizes up to the suggested one. Returns the largest size to expect."""
    mesh, option = gmsh.model.mesh, gmsh.option
    factor, largest = (option.getNumber(f"Mesh.MeshSize{name}") for name in ("Factor", "Max"))
    at_points = [size for size in mesh.getSizes(gmsh.model.getEntities(0)) if 0 < size < _UNSET]
    has_sizes = at_points or largest < _UNSET or len(mesh.field.list()) or request["counts_cells"]
    if request["suggested"] or not has_sizes:
        largest = min(largest, min(request["suggested"] or fallback, coarsest) / factor)
        option.setNumber("Mesh.MeshSizeMax", largest)
        option.setNumber("Mesh.MeshSizeMin", min(option.getNumber("Mesh.MeshSizeMin"), largest))
    if not has_sizes and not option.getNumber("Mesh.MeshSizeFromCurvature"):
        option.setNumber("Mesh.MeshSizeFromCurvature", _EDGES_PER_CIRCLE)
        option.setNumber("Mesh.MeshSizeMin", largest / 10)
    return float(factor * min(largest, max(at_points, default=_UNSET)))


def rough_measure(gmsh: Any, dim: int, size: float) -> float:
    """The measure of a coarse mesh, which is then thrown away."""
    coarse = {"Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size, "Mesh.MeshSizeFactor": 1}
    before = {name: gmsh.option.getNumber(name) for name in coarse}
    for name, value in coarse.items():
        gmsh.option.setNumber(name, value)
    mesh = gmsh.model.mesh
    mesh_checked(gmsh, dim)
    measure = sum(
        abs(mesh.getElementQualities(t, "volume")).sum() for t in mesh.getElements(dim)[1]
    )
    mesh.clear()
    for name, value in before.items():
        gmsh.option.setNumber(name, value)
    return float(measure)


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


def end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=end_with, args=[os.getppid()], daemon=True).start()
    Path(sys.argv[2]).write_bytes(pickle.dumps(answer(sys.argv[1], json.loads(sys.argv[3]))))
