"""How many cells a geometry would get, judged from a coarse mesh."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_CELLS_PER_CUBE = {1: 1.0, 2: 2.3, 3: 4.6}  # in a cube whose side is the mesh size
_NEIGHBOURS = 8


class TooLarge(Exception):
    """Holds the number of cells and the mesh size."""


class CrossedOutline(Exception):
    """Holds the tag of a surface whose meshed outline crosses itself."""


def cells_in(measure: float, dim: int, size: float) -> float:
    return measure * _CELLS_PER_CUBE[dim] * math.prod([1 / size] * dim)


@contextmanager
def options(gmsh: Any, **values: float) -> Iterator[None]:
    """With these of Gmsh's `Mesh` options, for a while."""
    before = {name: gmsh.option.getNumber(f"Mesh.{name}") for name in values}
    for name, value in values.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    try:
        yield
    finally:
        for name, value in before.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)


def longest_edge(gmsh: Any) -> float:
    """Of the curves' meshes, which are then thrown away."""
    with options(gmsh, ElementOrder=1):
        gmsh.model.mesh.generate(1)
    ends = gmsh.model.mesh.getNodesByElementType(1, -1, False)[1].reshape(-1, 2, 3)
    gmsh.model.mesh.clear()
    return float(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).max(initial=0)) or math.inf


def rough_cells(gmsh: Any, dim: int, coarse: float, largest: float) -> float:
    """The cells of size `largest`, or smaller where the size fields say so."""
    mesh, wanted = gmsh.model.mesh, {}
    smallest, factor = (gmsh.option.getNumber(f"Mesh.MeshSize{key}") for key in ("Min", "Factor"))

    def record(at_dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        if at_dim == dim:
            wanted[x, y, z] = factor * max(size, smallest)
        return size

    if len(mesh.field.list()):
        mesh.setSizeCallback(record)
    try:
        with options(gmsh, MeshSizeMin=coarse, MeshSizeMax=coarse, MeshSizeFactor=1):
            mesh_checked(gmsh, dim)
        kinds, tags, _ = mesh.getElements(dim)
        measures = abs(mesh.getElementQualities(np.concatenate(tags), "volume"))
        centres = np.concatenate([mesh.getBarycenters(kind, -1, False, True) for kind in kinds])
    finally:
        mesh.removeSizeCallback()
        mesh.clear()
    if len(wanted) < _NEIGHBOURS:
        return cells_in(float(measures.sum()), dim, largest)
    from scipy.spatial import KDTree

    # The largest size nearby, so that a fine spot is not taken for a fine district.
    near = KDTree(list(wanted)).query(centres.reshape(-1, 3), _NEIGHBOURS)[1]
    sizes = np.array(list(wanted.values()))[near].max(axis=1).clip(1e-30, largest)
    return cells_in(float((measures / sizes**dim).sum()), dim, 1)


def mesh_checked(gmsh: Any, dim: int) -> None:
    """Mesh the curves first, since Gmsh never finishes a surface whose outline crosses itself."""
    import shapely

    model = gmsh.model
    planes = [face for face in model.getEntities(2) if model.getType(*face) == "Plane"]
    if planes:
        with options(gmsh, ElementOrder=1):
            model.mesh.generate(1)
    for face in planes:
        curves = {abs(tag) for _, tag in model.getBoundary([face], combined=False)}
        ends = [model.mesh.getNodesByElementType(1, tag, False)[1] for tag in curves]
        points = np.concatenate([[], *ends]).reshape(-1, 3)
        if len(points) > 2:
            axes = np.linalg.eigh(np.cov(points.T))[1][:, 1:]
            if not shapely.multilinestrings((points @ axes).reshape(-1, 2, 2)).is_simple:
                raise CrossedOutline(face[1])
    model.mesh.generate(dim)
