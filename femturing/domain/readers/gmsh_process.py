"""The program that runs Gmsh: `python gmsh_process.py FILE ANSWER REQUEST`.

Gmsh has global state, prints, ignores Ctrl-C and can crash on a damaged file, so it gets a process
of its own. This file imports nothing from femturing, which would start MPI.
"""

import functools
import json
import math
import pickle
import re
import sys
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
    by_group = request.get("groups_on_elements", False)
    is_script = file.endswith(".geo")
    gmsh.logger.start()
    try:
        if by_group:
            make_groups_entities(gmsh, Path(file))
        gmsh.merge(file)
        raise_logged_error(gmsh)
        notes = generate(gmsh, request) if is_script else []
        raise_logged_error(gmsh)
        return ("mesh", *extract(gmsh, is_script, by_group), notes)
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
    if content[:100].split()[2] == b"0":
        gmsh.option.setNumber("Mesh.SwitchElementTags", 1)  # has no effect on binary files
        return
    section = re.search(rb"\$Elements\s+(\d+)\s*?\n", content)
    if section is None:
        raise RuntimeError("the mesh has no elements.")
    start, remaining = section.end(), int(section[1])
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
    if dim == 1 and all(
        len(model.getAdjacencies(*point)[0]) != 1 for point in model.getEntities(0)
    ):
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
        cells = rough_measure(gmsh, dim, float(extents[0]) / 20) * cells_per_measure
        if cells > request["most_cells"]:
            raise TooLarge(cells, size)
    option.setNumber("General.NumThreads", 1)  # the same mesh every time
    model.mesh.generate(dim)
    for _, tag in model.getEntities(dim):
        if not any(len(tags) for tags in model.mesh.getElements(dim, tag)[1]):
            kind = ("curve", "surface", "volume")[dim - 1]
            raise RuntimeError(f"{kind} {tag} got no cells. Does its boundary cross itself?")
    return notes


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
    mesh.generate(dim)
    measure = sum(
        abs(mesh.getElementQualities(t, "volume")).sum() for t in mesh.getElements(dim)[1]
    )
    mesh.clear()
    for name, value in before.items():
        gmsh.option.setNumber(name, value)
    return float(measure)


def extract(gmsh: Any, is_script: bool, by_group: bool) -> tuple[Any, list[Any]]:
    """The points, and for each block its family, order, reference nodes, cells and names."""
    model = gmsh.model
    blocks = []
    for dim, tag in model.getEntities():
        groups = [tag] * (tag > 0) if by_group else model.getPhysicalGroupsForEntity(dim, tag)
        names = [group_name(gmsh, dim, abs(int(group))) for group in groups]
        if is_script and dim < model.getDimension() and not names:
            continue  # construction points and lines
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
        return error.object.decode("cp1252", errors="replace")


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(pickle.dumps(answer(sys.argv[1], json.loads(sys.argv[3]))))
