"""Images: dark pixels are the domain. One pixel is one unit, and y points up."""

from pathlib import Path

import contourpy
import numpy as np
import shapely
from numpy.typing import NDArray
from PIL import Image, ImageOps
from scipy import ndimage

from femturing.core.errors import InputError, warn
from femturing.domain.cells import Floats
from femturing.domain.mesh_data import MeshData
from femturing.domain.outlines.rings import Patch, Shape
from femturing.domain.outlines.triangulate import mesh_patches
from femturing.domain.sizing import Sizing

type Mask = NDArray[np.bool_]

_SPECK_PIXELS, _SPECK_SHARE = 4, 1e-3
_SMOOTHING = 2.5  # in points along the edge
_FLAT = 24  # of 255: less contrast than this in a JPEG is noise


def read(path: Path, sizing: Sizing) -> MeshData:
    dark = _without_specks(_dark_pixels(_brightness(path), path.name), path.name)
    if not dark.all() and dark[[0, -1]].all() and dark[:, [0, -1]].all():
        warn(f"{path.name}: the dark background is the domain. For the light shape, invert it.")
    return mesh_patches([Patch(_traced(dark[::-1]))], sizing, path.name)


def _brightness(path: Path) -> NDArray[np.float32]:
    try:
        with Image.open(path) as file:
            if getattr(file, "n_frames", 1) > 1:
                warn(f"{path.name}: only the first of its frames is used.")
            is_lossy = file.format == "JPEG"
            image = ImageOps.exif_transpose(file)
            if image.mode.startswith(("I", "F")):  # 16 bits or more, which `convert` would clip
                values = np.array(image, dtype=np.float32)
                values[values == image.info.get("transparency")] = np.nan
                lightest = float(np.nanmax(values, initial=1))
                return np.nan_to_num(values, nan=lightest)
            grey, alpha = np.array(image.convert("RGBA").convert("LA"), dtype=np.float32).T
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"The image is cut short or damaged: {error}") from None
    grey, opaque = grey.T, alpha.max() / 2 < alpha.T
    if not opaque.any():
        raise InputError("The image is wholly transparent.")
    if not opaque.all() and grey[opaque].min() > 127:
        warn(f"{path.name}: nothing in it is dark, so what is not transparent is the domain.")
        return np.where(opaque, 0, 255).astype(np.float32)
    if is_lossy and np.ptp(grey) < _FLAT:
        grey[:] = grey.mean()
    return 255 - (255 - grey) * alpha.T / alpha.max()


def _dark_pixels(brightness: NDArray[np.float32], source: str) -> Mask:
    low, high = float(brightness.min()), float(brightness.max())
    if low == high:
        if low > 127:
            raise InputError("The image is blank: it has no dark pixels.")
        return np.ones(brightness.shape, dtype=bool)
    level = (low + high) / 2
    for _ in range(5):  # midway between the typical dark and the typical light
        dark = brightness < level
        low, high = float(np.median(brightness[dark])), float(np.median(brightness[~dark]))
        level = (low + high) / 2
    dark = brightness < level
    unclear = ndimage.binary_erosion(np.abs(brightness - level) < (high - low) / 4)
    if np.count_nonzero(unclear) > 0.02 * np.count_nonzero(dark):
        warn(f"{source}: it is not black and white. Pixels darker than {level:.4g} are the domain.")
    return dark


def _without_specks(dark: Mask, source: str) -> Mask:
    largest = min(_SPECK_PIXELS, _SPECK_SHARE * np.count_nonzero(dark))
    dark = np.pad(dark, 1)
    # Dark pixels that meet at a corner are joined, so light ones that do are not.
    for value, touching, text in (
        (True, np.ones((3, 3)), "dropped {} dark speck(s)"),
        (False, None, "filled {} light speck(s)"),
    ):
        labels, _ = ndimage.label(dark == value, touching)
        small = np.bincount(labels.ravel()) <= largest
        small[0] = False
        if small.any():
            specks = small[labels]
            dark[specks] = not value
            warn(f"{source}: {text.format(small.sum())}, {specks.sum()} pixel(s) in all.")
    if not dark.any():
        raise InputError("The image holds only specks.")
    return dark[1:-1, 1:-1]


def _traced(dark: Mask) -> Shape:
    x, y = (np.arange(count + 2) - 0.5 for count in dark.shape[::-1])
    tracer = contourpy.contour_generator(x, y, np.pad(dark, 1), fill_type="OuterOffset")
    # Just under a half, so that a diagonal line of pixels holds together.
    pieces = [
        [ring[:-1] for ring in np.split(points, offsets[1:-1])]
        for points, offsets in zip(*tracer.filled(0.5 - 1e-6, 2), strict=True)
    ]
    for reach in (0.5, 0.3, 0.15, 0):  # less smoothing where more would join or cut something
        smooth = [[_smoothed(ring, reach, dark.shape) for ring in rings] for rings in pieces]
        shape = shapely.MultiPolygon([(rings[0], rings[1:]) for rings in smooth])
        if shape.is_valid:
            break
    return shape


def _smoothed(ring: Floats, reach: float, frame: tuple[int, ...]) -> Floats:
    """A ring without the pixels' steps that encloses their area, moved by about `reach` at most."""

    def blurred(points: Floats) -> Floats:
        return ndimage.gaussian_filter1d(points, _SMOOTHING, axis=0, mode="wrap")

    def area_and_normals(points: Floats) -> tuple[float, Floats]:
        chords = np.roll(points, -1, axis=0) - np.roll(points, 1, axis=0)
        normals = chords[:, ::-1] * (0.5, -0.5)
        return float((points * normals).sum() / 2), normals

    if not reach:
        return ring
    area, normals = area_and_normals(ring)
    area += np.copysign(0.5, area)  # tracing cuts an eighth of a pixel off each corner
    free = (np.minimum(ring, frame[::-1] - ring) > 1e-3).all(axis=1, keepdims=True)
    once = blurred(ring)
    # Blurring shrinks a curve; adding back the blurred loss undoes that.
    moves = (once + blurred(ring - once) - ring) * free
    ring = ring + moves * reach / np.linalg.norm(moves, axis=1, keepdims=True).clip(reach)
    for _ in range(2):
        now, normals = area_and_normals(ring)
        normals *= free
        step = (area - now) / max((normals**2).sum(), 1e-12)
        ring = ring + np.clip(step, -reach, reach) * normals
    return ring
