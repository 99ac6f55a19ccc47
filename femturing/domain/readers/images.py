"""Images: dark pixels are the domain. One pixel is one unit, and y points up."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # which loads ndimage on first use
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn
from femturing.domain.mesh_data import MeshData
from femturing.domain.readers import Format
from femturing.domain.sizing import Sizing

type Mask = NDArray[np.bool_]

_SIGNATURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II[*+]\0|MM\0[*+]|BM.{4}\0{4}|RIFF.{4}WEBP|P[1-6]\s+[#\d]",
    re.DOTALL,
)
_SPECK_PIXELS, _SPECK_SHARE = 4, 1e-3  # a speck is below both; the share is of the dark pixels
_SMOOTHING = 2.5  # in points along the edge
_LARGEST_MOVES = (0.5, 0.3, 0.15, 0)  # in pixels; less is tried where more joins or cuts something
_MID_GREY = 127
_MANY_UNCLEAR = 0.02  # pixels that are neither dark nor light, as a share of the dark ones


def is_image(path: Path, head: bytes) -> bool:
    return _SIGNATURE.match(head) is not None


def read(path: Path, sizing: Sizing) -> MeshData:
    from femturing.domain.outlines.features import mesh_patches
    from femturing.domain.outlines.polygons import Patch

    dark = _without_specks(_dark_pixels(_brightness(path), path.name), path.name)
    if not dark.all() and dark[[0, -1]].all() and dark[:, [0, -1]].all():
        warn(f"{path.name}: the dark background is the domain. For the light shape, invert it.")
    return mesh_patches([Patch(_traced(dark[::-1]))], sizing, path.name)


def _brightness(path: Path) -> NDArray[np.float32]:
    from PIL import Image, ImageOps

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
    if not opaque.all() and grey[opaque].min() > _MID_GREY:
        warn(f"{path.name}: nothing in it is dark, so what is not transparent is the domain.")
        return np.where(opaque, 0, 255).astype(np.float32)
    if is_lossy and np.ptp(grey) < 24:  # of 255: so little contrast is noise
        grey[:] = grey.mean()
    return 255 - (255 - grey) * alpha.T / alpha.max()


def _dark_pixels(brightness: NDArray[np.float32], source: str) -> Mask:
    """By Ridler and Calvard's (1978) iterative threshold, with medians in place of means."""
    low, high = float(brightness.min()), float(brightness.max())
    if low == high:
        if low > _MID_GREY:
            raise InputError("The image is blank: it has no dark pixels.")
        return np.ones(brightness.shape, dtype=bool)
    level = (low + high) / 2
    for _ in range(5):  # enough for it to settle
        dark = brightness < level
        low, high = float(np.median(brightness[dark])), float(np.median(brightness[~dark]))
        level = (low + high) / 2
    dark = brightness < level
    unclear = scipy.ndimage.binary_erosion(np.abs(brightness - level) < (high - low) / 4)
    if np.count_nonzero(unclear) > _MANY_UNCLEAR * np.count_nonzero(dark):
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
        labels, _ = scipy.ndimage.label(dark == value, touching)
        small = np.bincount(labels.ravel()) <= largest
        small[0] = False
        if small.any():
            specks = small[labels]
            dark[specks] = not value
            warn(f"{source}: {text.format(small.sum())}, {specks.sum()} pixel(s) in all.")
    if not dark.any():
        raise InputError("The image holds only specks.")
    return dark[1:-1, 1:-1]


def _traced(dark: Mask) -> Any:
    """The Shapely polygons of the dark pixels, by marching squares."""
    import contourpy
    import shapely

    x, y = (np.arange(count + 2) - 0.5 for count in dark.shape[::-1])
    tracer = contourpy.contour_generator(x, y, np.pad(dark, 1), fill_type="OuterOffset")
    # Just under a half, so that a diagonal line of pixels holds together.
    pieces = [
        [ring[:-1] for ring in np.split(points, offsets[1:-1])]
        for points, offsets in zip(*tracer.filled(0.5 - 1e-6, 2), strict=True)
    ]
    for move in _LARGEST_MOVES:
        smooth = [[_smoothed(ring, move, dark.shape) for ring in rings] for rings in pieces]
        shape = shapely.MultiPolygon([(rings[0], rings[1:]) for rings in smooth])
        if shape.is_valid:
            break
    return shape


def _smoothed(ring: Floats, move: float, frame: tuple[int, ...]) -> Floats:
    """A ring without the pixels' steps that encloses their area, moved by about `move` at most."""

    def blurred(points: Floats) -> Floats:
        return scipy.ndimage.gaussian_filter1d(points, _SMOOTHING, axis=0, mode="wrap")

    def area_and_normals(points: Floats) -> tuple[float, Floats]:
        chords = np.roll(points, -1, axis=0) - np.roll(points, 1, axis=0)
        normals = chords[:, ::-1] * (0.5, -0.5)
        return float((points * normals).sum() / 2), normals

    if not move:
        return ring
    area, normals = area_and_normals(ring)
    area += np.copysign(0.5, area)  # tracing cuts an eighth of a pixel off each corner
    free = (np.minimum(ring, frame[::-1] - ring) > 1e-3).all(axis=1, keepdims=True)
    once = blurred(ring)
    # Blurring shrinks a curve; adding back the blurred loss (Tukey's twicing) undoes that.
    moves = (once + blurred(ring - once) - ring) * free
    ring = ring + moves * move / np.linalg.norm(moves, axis=1, keepdims=True).clip(move)
    for _ in range(2):
        now, normals = area_and_normals(ring)
        normals *= free
        step = (area - now) / max((normals**2).sum(), 1e-12)
        ring = ring + np.clip(step, -move, move) * normals
    return ring


FORMATS = (Format("images (PNG, JPEG, TIFF)", is_image, read, priority=140),)
