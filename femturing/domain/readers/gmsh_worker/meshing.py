"""Mesh the open geometry at the right size, unless memory would not hold the result."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from .estimates import TooLarge, cells_in, longest_edge, mesh_checked, rough_cells

_UNSET = 1e22  # Gmsh's "no size"
_EDGES_PER_CIRCLE = 32
_MARGIN = 10  # a box can hold far more than a thin shape does, or less than a folded one


def screen(gmsh: Any, request: dict[str, Any]) -> bool:
    """Refuse what size fields or counts of cells make too large. True if the model got spoilt."""
    model, most = gmsh.model, request["most_cells"]
    dim, has_fields = dimension(gmsh), len(model.mesh.field.list()) > 0
    if has_cells(gmsh, dim) or not (has_fields or request["counts_cells"]):
        return False
    length, box = extent(gmsh, dim)
    largest = math.inf
    if not has_fields:
        if not gmsh.option.getNumber("Mesh.MeshSizeExtendFromBoundary"):
            return False
        largest = longest_edge(gmsh)
        if _MARGIN * cells_in(box, dim, largest) <= most:
            return False
    model.mesh.removeConstraints()
    cells = 0.0
    with suppress(Exception):  # a shape that needs its fine cells gives no estimate
        cells = rough_cells(gmsh, dim, length / (10 if dim == 3 else 40), largest)
    if cells > most:
        raise TooLarge(cells, None)
    return True


def dimension(gmsh: Any) -> int:
    dim: int = max((dim for dim, _ in gmsh.model.getEntities()), default=0)
    if dim == 0:
        raise RuntimeError("the script defines no curve, surface or volume.")
    return dim


def has_cells(gmsh: Any, dim: int, tag: int = -1) -> bool:
    return len(gmsh.model.mesh.getElementTypes(dim, tag)) > 0


def extent(gmsh: Any, dim: int) -> tuple[float, float]:
    """The longest side of the bounding box, and the measure of its `dim` longest sides."""
    boxes = np.array([gmsh.model.getBoundingBox(*entity) for entity in gmsh.model.getEntities(dim)])
    sides = np.sort(boxes[:, 3:].max(axis=0) - boxes[:, :3].min(axis=0))[::-1]
    return float(sides[0]), float(np.prod(sides[:dim]))


def generate(gmsh: Any, request: dict[str, Any]) -> list[str]:
    """Mesh the open geometry. Returns warnings."""
    model, option = gmsh.model, gmsh.option
    dim, notes = dimension(gmsh), []
    if dim == 1 and not model.getBoundary(model.getEntities(1)):
        notes.append("the curves bound no Plane Surface, so the domain is the curves themselves")
    asked = request["asked"]
    if not asked and has_cells(gmsh, dim):
        return notes  # the script made or merged its own mesh
    if all(model.getType(*entity).startswith("Discrete") for entity in model.getEntities(dim)):
        notes += ["the mesh size may be ignored, because the script merges a mesh"] * bool(asked)
    else:
        model.mesh.clear()
    length, box = extent(gmsh, dim)
    if asked:
        override_sizes(gmsh, asked, request["counts_cells"])
        size = asked
    else:
        fallback = box ** (1 / dim) / request["cells_across"][dim - 1]
        size = limit_sizes(gmsh, request, length / 10, fallback)
    if _MARGIN * cells_in(box, dim, size) > request["most_cells"]:
        cells = rough_cells(gmsh, dim, length / (20 if dim == 3 else 150), size)
        if cells > request["most_cells"]:
            raise TooLarge(cells, size)
    option.setNumber("General.NumThreads", 1)  # the same mesh every time
    mesh_checked(gmsh, dim)
    for _, tag in model.getEntities(dim):
        if not has_cells(gmsh, dim, tag):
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
