"""Sample a scene's triangles at the pixels of an image, for many fields on one mesh."""

import numpy as np
from PIL import Image, ImageDraw

from femturing.plots.scene import Scene
from femturing.plots.view import Array


class Pixels:
    """Finds each pixel's triangle once. A field then costs the same on any mesh."""

    def __init__(self, scene: Scene, width: int, height: int) -> None:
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
