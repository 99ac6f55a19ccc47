"""Name the pattern of one state."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femturing.core.arrays import Floats
from femturing.studies.patterns.geometry import Geometry, slopes
from femturing.studies.patterns.pattern import Pattern
from femturing.studies.patterns.power import Power

UNIT_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}
# A disc has elongation 1, and a band with round ends has 1.35 when 2.7 times as long as wide.
# In 3D, such a rod has 1.5.
ROUND = {1: (0.0, math.inf), 2: (0.6, 1.35), 3: (0.4, 1.5)}


@dataclass(frozen=True)
class Patches:
    """An entry for each patch."""

    volumes: Floats
    outlines: Floats
    """The length (in 3D, the area) of the outline, without the domain's boundary."""
    round: NDArray[np.bool_]


def find_patches(geometry: Geometry, field: Floats, least_height: float) -> Patches:
    """The patches that rise above `least_height` somewhere.

    The outline's total curvature says what share of a ball a patch would be: a half at a wall, a
    quarter in a corner, none for a stripe from wall to wall or a ring. The elongation compares
    the outline with that of such a share with the same volume.
    """
    dim, cells = geometry.dim, geometry.cells
    inside = (field > 0)[cells]
    touched = np.flatnonzero(inside.any(axis=1))
    cells, inside = cells[touched], inside[touched]
    anchors = cells[np.arange(len(cells)), inside.argmax(axis=1)]
    links = (np.broadcast_to(anchors[:, None], cells.shape)[inside], cells[inside])
    graph = sparse.coo_array((np.ones(len(links[0]), bool), links), shape=(len(field),) * 2)
    count, labels = sparse.csgraph.connected_components(graph, directed=False)

    cut = ~inside.all(axis=1)
    volumes, owners = geometry.volumes[touched], labels[anchors]
    _, products = geometry.gradient_products(touched[cut])
    values = field[cells[cut]]
    fractions, densities = _cut(values)
    outlines = np.bincount(owners[cut], volumes[cut] * densities * slopes(products, values), count)
    shares = np.bincount(owners[cut], _curvatures(products, inside[cut]), count)
    volumes[cut] *= fractions
    volumes = np.bincount(owners, volumes, count)

    high = np.unique(labels[field > least_height])
    volumes, outlines, shares = volumes[high], outlines[high], shares[high]
    with np.errstate(divide="ignore", invalid="ignore"):
        elongations = (outlines / dim / volumes) ** dim * volumes / (UNIT_BALL[dim] * shares)
    least, most = ROUND[dim]
    return Patches(volumes, outlines, (elongations > least) & (elongations < most))


def _cut(values: Floats) -> tuple[Floats, Floats]:
    """The fraction of each simplex that is positive, and its rate of change with the level."""
    dim = values.shape[1] - 1
    values = np.sort(values, axis=1)
    positive = (values > 0).sum(axis=1)
    fractions, densities = np.empty((2, len(values)))
    for rows, ordered, flipped in (
        (positive == dim, -values, True),
        (positive == 1, values[:, ::-1], False),
    ):
        tip, others = ordered[rows, :1], ordered[rows, 1:]
        common = tip[:, 0] ** (dim - 1) / (tip - others).prod(axis=1)
        fractions[rows] = 1 - common * tip[:, 0] if flipped else common * tip[:, 0]
        densities[rows] = dim * common
    if dim == 3:
        rows = positive == 2
        c, d, a, b = np.abs(values[rows]).T
        ab, cd, spans = a * b, c * d, (a + c) * (a + d) * (b + c) * (b + d)
        fractions[rows] = (ab * ab + ab * (a + b) * (c + d) + (a * a + ab + b * b) * cd) / spans
        densities[rows] = 3 * (ab * (c + d) + cd * (a + b)) / spans
    return fractions, densities


def _curvatures(products: Floats, inside: NDArray[np.bool_]) -> Floats:
    """Each cut simplex's part of its patch's Euler characteristic.

    Each vertex, edge and face of the patch counts by the angle that the simplex fills around it.
    """
    corners = inside.shape[1]
    count = inside.sum(axis=1)
    if corners == 2:
        return np.full(len(inside), 0.5)
    total = -0.5 * (count == 2) if corners == 3 else 0.5 * (count == 3) - 0.25 * count
    lengths = np.sqrt(np.einsum("cii->ci", products)).clip(1e-150)
    for i, j in combinations(range(corners), 2):
        # The angle between the sides opposite i and j, which meet in the other corners.
        cosines = -products[:, i, j] / lengths[:, i] / lengths[:, j]
        turns = np.arccos(cosines.clip(-1, 1)) / (2 * math.pi)
        others = count - inside[:, i] - inside[:, j]
        total = total + turns * (others if corners == 3 else 0.5 * (others == 1))
    return np.asarray(total)


FLAT = 1e-4  # the range of a uniform field, relative to its size
MARGIN = 0.15  # of the contrast: keeps patches off plateaus and saddles at the middle level
LEAST_HEIGHT = 0.05  # of the contrast, beyond the margin: a lower patch is a speck
ALL_SPOTS = 0.8  # shares of the outlines that belong to round patches
NO_SPOTS = 0.15
GRAINY = 3.5  # node spacings: a shorter wavelength is noise, not stripes


def shape_of(geometry: Geometry, field: Floats, density: float = 1) -> Pattern:
    """The geometry has `density` points from one of the field's own nodes to the next."""
    size = np.abs(field).max()
    if size == 0:
        return Pattern("extinct")
    field = geometry.without_means(field / size)
    if np.ptp(field) <= FLAT:
        return Pattern("uniform")
    power = Power(geometry, field)
    field = power.without_trend()
    level, contrast = _middle(field, geometry.masses)
    field = (field - level) / contrast
    hot = find_patches(geometry, field - MARGIN, LEAST_HEIGHT)
    if geometry.dim == 1:
        # Peaks of any width are what a cut across stripes shows, and a line has no other shape.
        kind, spots = "stripes", len(hot.volumes)
    else:
        kind, spots = _by_roundness(hot, find_patches(geometry, -field - MARGIN, LEAST_HEIGHT))
    if kind == "stripes" and power.wavelength < GRAINY * density * geometry.spacing:
        kind = "mixed"
    return Pattern(kind, power.wavelength, spots)


def _middle(field: Floats, masses: Floats) -> tuple[float, float]:
    """The level halfway between the means above and below it, and those means' difference.

    This is the iterative threshold of Ridler and Calvard (1978).
    """
    level = float(np.average(field, weights=masses))
    for _ in range(30):
        above = field > level
        high, low = (np.average(field, weights=masses * side) for side in (above, ~above))
        former, level = level, float(high + low) / 2
        if abs(level - former) < 1e-3 * (high - low):
            break
    return level, float(high - low)


def _by_roundness(hot: Patches, cold: Patches) -> tuple[str, int]:
    # Outlines, not areas: a wide plain without a pattern should weigh little.
    hot_share, cold_share = (
        each.outlines[each.round].sum() / (each.outlines.sum() or 1) for each in (hot, cold)
    )
    kind, patches = ("hot-spots", hot) if hot_share >= cold_share - 1e-6 else ("cold-spots", cold)
    if max(hot_share, cold_share) <= NO_SPOTS:
        kind = "stripes"
    elif max(hot_share, cold_share) < ALL_SPOTS or min(hot_share, cold_share) > 2 * NO_SPOTS:
        kind = "mixed"
    return kind, int(patches.round.sum())
