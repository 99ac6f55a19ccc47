"""The built-in shapes, and the text that names one, such as `rectangle:20x10`.

Intervals, rectangles and boxes are lattices with a corner at the origin. Disks, annuli and spheres
are centred on it, and have nearly equilateral triangles. For elements of degree 2 or more, a
lattice's squares and cubes are left whole, and the round shapes get curved cells.
"""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, unknown, warn
from femturing.domain.cells import SIMPLICES, Indices
from femturing.domain.curved import on_sphere, with_round_boundaries
from femturing.domain.mesh_data import MeshData
from femturing.domain.sizing import (
    CELLS_ACROSS,
    FEWEST_ACROSS,
    LONGEST,
    SHORTEST,
    Sizing,
    require_room,
)

_HEIGHT = math.sqrt(3) / 2  # of an equilateral triangle with unit sides
_FEWEST_ON_RING = 24  # keeps a small hole round
_RINGS_PER_SIZE = 1.1  # of a disk: rings are closer than the mesh size, as edges between them slant
_SPHERE_EDGE = 1.2  # in radii: the length of the edges that one edge of the icosahedron becomes

_CUBES = ("point", "interval", "quadrilateral", "hexahedron")
_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def looks_like_shape(text: str) -> bool:
    """Whether text that names no file was more likely meant as a shape than as a path."""
    return re.fullmatch(r"\s*[A-Za-z]{2,}\s*(:[^/\\]*)?", text) is not None


def mesh_shape(text: str, sizing: Sizing) -> MeshData:
    written_name, _, arguments = text.partition(":")
    name = written_name.strip().lower()
    if name not in _SHAPES:
        error = unknown("shape", written_name, [*_SHAPES, "lake"] if not arguments else _SHAPES)
        raise InputError(f"{error} No file is named {text!r} either.")
    form, example, build = _SHAPES[name]
    # Only the shape's own separator counts: rectangle:2,5 may be one number with a decimal comma.
    separator = "," if "," in form else "x"
    try:
        lengths = [float(part) for part in arguments.lower().replace("×", "x").split(separator)]
    except ValueError:
        lengths = []
    if len(lengths) != len(form.split(separator)):
        raise InputError(
            f"Cannot read the domain {text!r}. Write {name}:{form}, as in {name}:{example}."
        )
    if not all(SHORTEST <= length <= LONGEST for length in lengths):
        raise InputError(
            f"The lengths of the domain {text!r} must be positive, "
            f"between {SHORTEST:g} and {LONGEST:g}."
        )
    if sizing.asked and sizing.asked > max(lengths):
        warn(f"The mesh size {sizing.asked:g} exceeds the lengths of {text}: it gets few cells.")
    return build(lengths, sizing)


def _lattice(lengths: Sequence[float], sizing: Sizing) -> MeshData:
    """A box of uniform cells. Points are numbered with x running fastest."""
    dim = len(lengths)
    size = sizing.choose(
        coarsest=max(lengths) / FEWEST_ACROSS,
        fallback=math.prod(lengths) ** (1 / dim) / CELLS_ACROSS[dim],
    )
    steps = [max(1.0, length / size) for length in lengths]
    cut, cell_types = (_kuhn_simplices, SIMPLICES) if sizing.degree == 1 else (_cubes, _CUBES)
    require_room(math.factorial(dim) * math.prod(steps), size)
    axes = [np.linspace(0, length, round(n) + 1) for length, n in zip(lengths, steps, strict=True)]
    coordinates = np.meshgrid(*axes, indexing="ij")
    points = np.column_stack([values.ravel(order="F") for values in coordinates])
    numbers = np.arange(len(points)).reshape(coordinates[0].shape, order="F")
    boundaries = {
        name: cut(np.take(numbers, end, axis=axis))
        for axis in range(dim)
        for name, end in zip(_SIDES[axis], (0, -1), strict=True)
    }
    return MeshData(points, cut(numbers), cell_types[dim], boundaries=boundaries, meshed_size=size)


def _cubes(numbers: Indices) -> Indices:
    """The segments, squares or cubes of an array of point numbers."""
    windows = itertools.product((slice(-1), slice(1, None)), repeat=numbers.ndim)
    return np.column_stack([np.ravel(numbers[window[::-1]], order="F") for window in windows])


def _kuhn_simplices(numbers: Indices) -> Indices:
    """Kuhn's (1960) triangulation of an array of point numbers.

    Each cube is split along the paths between two far corners. Diagonal edges then carry no
    stiffness, which leaves the 5-point or 7-point stencil.
    """
    dim = numbers.ndim
    vertices = []
    for path in itertools.permutations(range(dim)):
        for taken in range(dim + 1):
            window = (slice(1, None) if axis in path[:taken] else slice(-1) for axis in range(dim))
            vertices.append(np.ravel(numbers[tuple(window)], order="F"))
    return np.column_stack(vertices).reshape(-1, dim + 1)


def _disk(lengths: Sequence[float], sizing: Sizing) -> MeshData:
    (radius,) = lengths
    size = _size(math.pi * radius**2, sizing, coarsest=radius / FEWEST_ACROSS)
    rings = np.arange(max(2, round(_RINGS_PER_SIZE * radius / size)) + 1)
    counts = np.maximum(6 * rings, 1)
    points, cells, edges = _rings(radius * rings / rings[-1], counts, np.zeros(len(rings)))
    mesh = MeshData(points, cells, "triangle", boundaries={"outer": edges[-1]}, meshed_size=size)
    return with_round_boundaries(mesh, sizing.order)


def _annulus(lengths: Sequence[float], sizing: Sizing) -> MeshData:
    inner, outer = lengths
    width = outer - inner
    if width <= 0:
        raise InputError(
            f"The inner radius of an annulus ({inner:g}) must be less than the outer ({outer:g})."
        )
    size = _size(
        math.pi * width * (outer + inner), sizing, coarsest=min(outer / FEWEST_ACROSS, width / 2)
    )
    size = min(size, width)
    require_room(4 * math.pi * outer / size, size)
    # Cells grow in proportion to the radius until they reach `size`, at radius `knee`.
    angle = 2 * math.pi / _FEWEST_ON_RING
    knee = min(max(size / angle, inner), outer)
    graded, uniform = math.log(knee / inner) / angle, (outer - knee) / size
    depth = np.linspace(0, graded + uniform, max(1, round((graded + uniform) / _HEIGHT)) + 1)
    radii = inner * np.exp(angle * np.minimum(depth, graded)) + size * np.maximum(depth - graded, 0)
    counts = np.maximum(np.rint(2 * math.pi * radii / size), _FEWEST_ON_RING).astype(np.int64)
    points, cells, edges = _rings(radii, counts, np.arange(len(radii)) % 2 / 2)
    boundaries = {"inner": edges[0], "outer": edges[-1]}
    mesh = MeshData(points, cells, "triangle", boundaries=boundaries, meshed_size=size)
    return with_round_boundaries(mesh, sizing.order)


def _sphere(lengths: Sequence[float], sizing: Sizing) -> MeshData:
    """An icosahedron whose edges are cut into n parts, projected onto the sphere."""
    (radius,) = lengths
    size = _size(4 * math.pi * radius**2, sizing, coarsest=radius / FEWEST_ACROSS)
    n = max(2, round(_SPHERE_EDGE * radius / size))
    corners, faces = _icosahedron()
    weights, triangles = _subdivided_triangle(n)
    # Faces share a point where the same corners have the same non-zero weights.
    parts = np.sort(np.where(weights > 0, faces[:, None] * (n + 1) + weights, 0), axis=2)
    keys = parts @ (12 * (n + 1)) ** np.arange(3)
    _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    # Sines space the points evenly along arcs, whose angle is atan(2).
    points = (np.sin(math.atan(2) * weights / n) @ corners[faces]).reshape(-1, 3)[first]
    points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
    cells = numbers.reshape(20, -1)[:, triangles].reshape(-1, 3)
    return on_sphere(MeshData(points, cells, "triangle", meshed_size=size), sizing.order)


def _size(area: float, sizing: Sizing, coarsest: float) -> float:
    size = sizing.choose(coarsest=coarsest, fallback=math.sqrt(area) / CELLS_ACROSS[2])
    require_room(2 * area / _HEIGHT / size / size, size, sizing.order)
    return size


def _rings(radii: Floats, counts: Indices, shifts: Floats) -> tuple[Floats, Indices, list[Indices]]:
    """The points on concentric circles, the triangles between them, and each circle's edges."""
    points, edges, middles = [], [], []
    start = 0
    for radius, count, shift in zip(radii, counts, shifts, strict=True):
        steps = np.arange(count)
        angles = 2 * math.pi * (steps + shift) / count
        points.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
        edges.append(start + np.column_stack([steps, (steps + 1) % count]))
        middles.append((steps + shift + 0.5) / count)
        start += count
    cells = []
    for inner, outer in itertools.pairwise(range(len(radii))):
        # Each edge joins the point of the other circle that is nearest to its middle.
        inward = np.searchsorted(middles[inner], middles[outer], side="right") % counts[inner]
        cells.append(np.column_stack([edges[outer], edges[inner][inward, 0]]))
        if counts[inner] > 1:
            outward = np.searchsorted(middles[outer], middles[inner]) % counts[outer]
            cells.append(np.column_stack([edges[inner][:, ::-1], edges[outer][outward, 0]]))
    return np.concatenate(points), np.concatenate(cells), edges


def _icosahedron() -> tuple[Floats, Indices]:
    """Corners, and faces that turn anticlockwise seen from outside."""
    golden = (1 + math.sqrt(5)) / 2
    corners = np.array(
        [np.roll([0, a, b * golden], k) for k in range(3) for a in (-1, 1) for b in (-1, 1)]
    )
    adjacent = corners @ corners.T > 0
    faces = [
        (a, b, c) if np.linalg.det(corners[[a, b, c]]) > 0 else (a, c, b)
        for a, b, c in itertools.combinations(range(12), 3)
        if adjacent[a, b] and adjacent[b, c] and adjacent[a, c]
    ]
    return corners, np.array(faces)


def _subdivided_triangle(n: int) -> tuple[Indices, Indices]:
    """Whole-number barycentric weights that sum to n, and the n² triangles between them."""
    level = np.add.outer(np.arange(n + 1), np.arange(n + 1))
    number = np.cumsum(level <= n).reshape(level.shape) - 1
    i, j = np.nonzero(level <= n)
    upward = np.stack([number[:-1, :-1], number[1:, :-1], number[:-1, 1:]], axis=2)
    downward = np.stack([number[1:, :-1], number[1:, 1:], number[:-1, 1:]], axis=2)
    triangles = np.concatenate([upward[level[:-1, :-1] < n], downward[level[1:, 1:] <= n]])
    return np.column_stack([n - i - j, i, j]), triangles


_SHAPES = {  # how each is written, an example, and what builds it
    "interval": ("L", "20", _lattice),
    "rectangle": ("WxH", "20x10", _lattice),
    "box": ("AxBxC", "20x10x5", _lattice),
    "disk": ("R", "10", _disk),
    "annulus": ("r,R", "5,10", _annulus),
    "sphere": ("R", "10", _sphere),
}
