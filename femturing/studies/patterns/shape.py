"""Name the pattern of one state."""

import numpy as np

from femturing.core.arrays import Floats
from femturing.studies.patterns.geometry import Geometry
from femturing.studies.patterns.patches import Patches, find_patches
from femturing.studies.patterns.pattern import Pattern
from femturing.studies.patterns.power import Power

FLAT = 1e-4  # the range of a uniform field, relative to its size
MARGIN = 0.15  # of the contrast: keeps patches off plateaus and saddles at the middle level
LEAST_HEIGHT = 0.05  # of the contrast, beyond the margin: a lower patch is a speck
ALL_SPOTS = 0.8  # shares of the outlines that belong to round patches
NO_SPOTS = 0.15
GRAINY = 3.5  # mesh spacings: a shorter wavelength is noise, not stripes


def shape_of(geometry: Geometry, field: Floats) -> Pattern:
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
    if kind == "stripes" and power.wavelength < GRAINY * geometry.spacing:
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
