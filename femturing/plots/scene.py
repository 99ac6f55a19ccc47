"""Flatten a skeleton onto the page: as it lies, seen from an angle, or cut into slices."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from femturing.plots.view import Array, brightness, face_normals, page_view, spanned_axes

if TYPE_CHECKING:
    from femturing.core.submesh import LinearSubmesh

SLICE_HEIGHTS = (1 / 6, 1 / 2, 5 / 6)


@dataclass(frozen=True, eq=False)
class Scene:
    """Segments or triangles on the page, back to front, with a row of `values` for each point.

    `axes` names the coordinates that the page shows: one for a graph, none for a view in space.
    """

    points: Array
    cells: Array
    values: Array
    axes: str = ""
    light: Array | None = None
    labels: list[tuple[float, float, str]] = field(default_factory=list)

    @property
    def is_graph(self) -> bool:
        return len(self.axes) == 1


def make_scene(submesh: LinearSubmesh, values: Array) -> Scene:
    points, cells = submesh.points, submesh.simplices
    if submesh.dim == 3:
        return _slices(points, cells, values)
    seen, names = page_view(points), spanned_axes(points)
    if len(names) < 3:
        return Scene(seen[:, : len(names)], cells, values, names)
    cells = cells[np.argsort(seen[cells, 2].sum(axis=1))]
    if submesh.dim == 1:
        return Scene(seen[:, :2], cells, values)
    return Scene(seen[:, :2], cells, values, light=_light(seen, cells))


def outline(triangles: Array) -> Array:
    """The edges that belong to one triangle only."""
    ends = np.roll(triangles, 1, axis=1)
    base = int(triangles.max()) + 1
    keys = np.minimum(triangles, ends) * base + np.maximum(triangles, ends)
    unique, counts = np.unique(keys, return_counts=True)
    return np.column_stack(np.divmod(unique[counts == 1], base))


def ordered_segments(scene: Scene) -> Array:
    """The segments of a graph, each from left to right, and the leftmost first."""
    x = scene.points[:, 0]
    segments = np.take_along_axis(scene.cells, np.argsort(x[scene.cells], axis=1), axis=1)
    return segments[np.argsort(x[segments[:, 0]])]


def subdivide(scene: Scene) -> Scene:
    """Split each triangle in four, keeping their order."""

    def with_midpoints(array: Array) -> Array:
        middle = (array[scene.cells] + array[np.roll(scene.cells, -1, axis=1)]) / 2
        return np.concatenate([array, middle.reshape(-1, *array.shape[1:])])

    new = len(scene.points) + np.arange(scene.cells.size).reshape(-1, 3)
    quarters = np.hstack([scene.cells, new])[:, [0, 3, 5, 1, 4, 3, 2, 5, 4, 3, 4, 5]]
    return replace(
        scene,
        points=with_midpoints(scene.points),
        cells=quarters.reshape(-1, 3),
        values=with_midpoints(scene.values),
        light=None if scene.light is None else with_midpoints(scene.light),
    )


def _light(seen: Array, triangles: Array) -> Array:
    """Each point's brightness: the mean over the triangles around it."""
    normals = face_normals(seen, triangles)
    areas = np.linalg.norm(normals, axis=1)
    lit, area = (
        np.bincount(triangles.ravel(), np.repeat(weights, 3), len(seen))
        for weights in (areas * brightness(normals), areas)
    )
    return lit / np.maximum(area, np.finfo(float).tiny)


def _slices(points: Array, tetrahedra: Array, values: Array) -> Scene:
    """Parallel cuts across the thinnest direction, drawn apart so that none hides another."""
    extent = np.ptp(points, axis=0)
    across = int(np.flatnonzero(extent <= 1.05 * extent.min())[-1])
    height = points[:, across]
    page = np.delete(points, across, axis=1) @ np.array([[1, 0], [0.35, 0.5]])
    gap, top = 0.1 * np.ptp(page[:, 1]), 0.0
    nodal = np.hstack([page, values])
    levels = height.min() + extent[across] * np.array(SLICE_HEIGHTS)
    if not any(len(_cut(height - level, tetrahedra, nodal)) for level in levels):
        levels = np.array([height[tetrahedra[0]].mean()])  # They all fell between the pieces.
    cuts = []
    labels: list[tuple[float, float, str]] = []
    for level in levels:
        corners = _cut(height - level, tetrahedra, nodal)
        if len(corners):
            corners[:, 1] += top + gap - corners[:, 1].min()
            top = corners[:, 1].max()
            cuts.append(corners)
            shown = 0 if abs(level) < 1e-9 * extent[across] else level
            middle = (corners[:, 1].min() + corners[:, 1].max()) / 2
            labels.append((page[:, 0].min(), middle, f"{'xyz'[across]} = {shown:.4g}"))
    corners = np.concatenate(cuts)
    triangles = np.arange(len(corners)).reshape(-1, 3)
    # A cut through vertices leaves triangles without area, which Matplotlib draws as spikes.
    areas = np.abs(face_normals(corners[:, :3], triangles)[:, 2])
    triangles = triangles[areas > 1e-9 * areas.max()]
    return Scene(corners[:, :2], triangles, corners[:, 2:], labels=labels)


def _cut(height: Array, tetrahedra: Array, nodal: Array) -> Array:
    """`nodal` where the height is zero: three rows for each triangle of the cut."""
    below = (height < 0)[tetrahedra].sum(axis=1)
    rows = []
    # With a tetrahedron's vertices sorted by height, these edges cross the plane.
    for count, edges in (
        (1, [(0, 1), (0, 2), (0, 3)]),
        (2, [(0, 2), (0, 3), (1, 3), (0, 2), (1, 3), (1, 2)]),
        (3, [(0, 3), (1, 3), (2, 3)]),
    ):
        crossed = tetrahedra[below == count]
        crossed = np.take_along_axis(crossed, np.argsort(height[crossed], axis=1), axis=1)
        low, high = crossed[:, edges].reshape(-1, 2).T
        share = (height[low] / (height[low] - height[high]))[:, None]
        rows.append(nodal[low] + share * (nodal[high] - nodal[low]))
    return np.concatenate(rows)
