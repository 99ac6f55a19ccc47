"""A mesh flattened onto the page: as it lies, seen from an angle and lit, or cut into slices."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femturing.core.arrays import LinearSubmesh

type Array = NDArray[Any]

# Azimuth and elevation. The first is kept unless another sees clearly more.
VIEWPOINTS = ((-58, 28), (32, 28), (-78, 68), (-80, 15), (-10, 15))
CLEARLY_MORE = 1.4
LAMP = np.array([-0.35, 0.45, 0.82])  # above the viewer's left shoulder
AMBIENT, DIFFUSE = 0.45, 0.7  # the strengths of the light, in Lambert's shading

SLICE_HEIGHTS = (1 / 6, 1 / 2, 5 / 6)
ROUNDING = 1e-9  # relative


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
            shown = 0 if abs(level) < ROUNDING * extent[across] else level
            middle = (corners[:, 1].min() + corners[:, 1].max()) / 2
            labels.append((page[:, 0].min(), middle, f"{'xyz'[across]} = {shown:.4g}"))
    corners = np.concatenate(cuts)
    triangles = np.arange(len(corners)).reshape(-1, 3)
    # A cut through vertices leaves triangles without area, which Matplotlib draws as spikes.
    areas = np.abs(face_normals(corners[:, :3], triangles)[:, 2])
    triangles = triangles[areas > ROUNDING * areas.max()]
    return Scene(corners[:, :2], triangles, corners[:, 2:], labels=labels)


def _cut(height: Array, tetrahedra: Array, nodal: Array) -> Array:
    """`nodal` where the height is zero, by marching tetrahedra: three rows for each triangle."""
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


def spanned_axes(points: Array) -> str:
    """The coordinates that vary, such as "xy"."""
    extent = np.ptp(points, axis=0)
    return "".join("xyz"[axis] for axis in np.flatnonzero(extent > ROUNDING * extent.max()))


def page_view(points: Array, may_turn: bool = True) -> Array:
    """Each point's place: to the right, up, and towards the viewer.

    A shape in space is seen from where it spreads widely over the page.
    """
    names = spanned_axes(points)
    if len(names) < 3:
        flat = points[:, ["xyz".index(name) for name in names]]
        return np.pad(flat, [(0, 0), (0, 3 - len(names))])
    cameras = [_camera(*viewpoint) for viewpoint in VIEWPOINTS]
    spread = np.cov(points.T)
    shown = [abs(np.linalg.det(camera[:2] @ spread @ camera[:2].T)) for camera in cameras]
    best = int(np.argmax(shown)) if may_turn and max(shown) > CLEARLY_MORE * shown[0] else 0
    return np.asarray(points @ cameras[best].T)


def face_normals(points: Array, faces: Array) -> Array:
    a, b, c = points[faces[:, :3].T]
    return np.cross(b - a, c - a)


def brightness(normals: Array) -> Array:
    """Faces may be wound either way, so each is lit on the side that the viewer sees."""
    lengths = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
    lit = np.where(normals[:, 2] < 0, -1, 1) * (normals @ LAMP) / lengths
    return np.asarray(np.minimum(AMBIENT + DIFFUSE * np.maximum(lit, 0), 1))


def _camera(azimuth: float, elevation: float) -> Array:
    """Rows: right, up, and towards the viewer."""
    a, e = np.radians([azimuth, elevation])
    right = np.array([-np.sin(a), np.cos(a), 0])
    towards = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    return np.array([right, np.cross(towards, right), towards])


class Pixels:
    """Samples a scene at the pixels of an image.

    Each pixel's triangle is found once. A field then costs the same on any mesh.
    """

    def __init__(self, scene: Scene, width: int, height: int) -> None:
        from PIL import Image, ImageDraw

        low, high = scene.points.min(axis=0), scene.points.max(axis=0)
        self.extent = low[0], high[0], low[1], high[1]
        # Pixel centres are at whole numbers; row 0 is the lowest.
        corners = ((scene.points - low) / (high - low) * (width, height) - 0.5)[scene.cells]
        canvas = Image.new("I", (width, height), -1)
        paint = ImageDraw.Draw(canvas).polygon
        for number, triangle in enumerate(np.rint(corners).astype(int).reshape(-1, 6)):
            paint(triangle.tolist(), fill=number)  # Nearer triangles come later.
        owners = np.asarray(canvas)
        self._covered = owners >= 0
        owners = owners[self._covered]
        self._nodes = scene.cells[owners]
        self._weights = _barycentric(corners[owners], np.argwhere(self._covered)[:, ::-1])

    def sample(self, values: Array) -> Array:
        """An image of a value for each of the scene's points. It is NaN off the mesh."""
        image = np.full(self._covered.shape, np.nan)
        image[self._covered] = np.einsum("pc,pc->p", values[self._nodes], self._weights)
        return image


def _barycentric(corners: Array, points: Array) -> Array:
    """A point just outside its triangle gets the weights of one on the edge."""
    a, b = (np.roll(corners, shift, axis=1) - points[:, None] for shift in (-1, -2))
    areas = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    weights = np.maximum(areas * np.sign(areas.sum(axis=1, keepdims=True)), 0)
    weights[~weights.any(axis=1)] = 1  # a triangle seen edge-on
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
