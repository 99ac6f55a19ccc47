"""Where to look at a shape from, and how it is lit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]

# Azimuth and elevation. The first is kept unless another sees clearly more.
VIEWPOINTS = ((-58, 28), (32, 28), (-78, 68), (-80, 15), (-10, 15))
LAMP = np.array([-0.35, 0.45, 0.82])  # above the viewer's left shoulder


def spanned_axes(points: Array) -> str:
    """The coordinates that vary, such as "xy"."""
    extent = np.ptp(points, axis=0)
    return "".join("xyz"[axis] for axis in np.flatnonzero(extent > 1e-9 * extent.max()))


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
    best = int(np.argmax(shown)) if may_turn and max(shown) > 1.4 * shown[0] else 0
    return np.asarray(points @ cameras[best].T)


def face_normals(points: Array, faces: Array) -> Array:
    a, b, c = points[faces[:, :3].T]
    return np.cross(b - a, c - a)


def brightness(normals: Array) -> Array:
    """Faces may be wound either way, so each is lit on the side that the viewer sees."""
    lengths = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
    lit = np.where(normals[:, 2] < 0, -1, 1) * (normals @ LAMP) / lengths
    return np.asarray(np.minimum(0.45 + 0.7 * np.maximum(lit, 0), 1))


def _camera(azimuth: float, elevation: float) -> Array:
    """Rows: right, up, and towards the viewer."""
    a, e = np.radians([azimuth, elevation])
    right = np.array([-np.sin(a), np.cos(a), 0])
    towards = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    return np.array([right, np.cross(towards, right), towards])
