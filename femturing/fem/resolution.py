"""Whether a mesh is fine enough for a wavelength."""

import math
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from femturing.core.parallel import from_root, warn_once
from femturing.domain import mesh_data_of
from femturing.fem.space import Space

# Cells to a wavelength, by degree. At the fewest, k² is wrong by about 13% and 2%.
FEWEST_CELLS = {1: 5.0, 2: 3.0}
AMPLE_CELLS = {1: 10.0, 2: 5.0}
# A few large cells do no harm.
TOLERATED_SHARE = 0.02


def warn_if_coarse(space: Space, wavelength: float | None) -> str | None:
    """Warn if the mesh cannot carry this wavelength, and return the warning. Collective."""
    if wavelength is None or not 0 < wavelength < math.inf:
        return None
    message = from_root(space.comm, lambda: _complaint(space, wavelength))
    if message is not None:
        warn_once(space.comm, message)
    return message


def _complaint(space: Space, wavelength: float) -> str | None:
    grid = mesh_data_of(space.domain)
    assert grid is not None
    corners = grid.cells[:, : space.domain.mesh.ufl_cell().num_vertices]
    sizes, measures = _cell_sizes(grid.points, corners, space.domain.dim), grid.cell_measures()
    coarse = sizes > wavelength / FEWEST_CELLS[space.degree]
    share = measures[coarse].sum() / measures.sum()
    if share <= TOLERATED_SHARE:
        return None
    size = np.average(sizes[coarse], weights=measures[coarse])
    where = "" if share > 1 - TOLERATED_SHARE else f" in {share:.0%} of the domain"
    return (
        f"The mesh is too coarse{where} for the fastest-growing mode: its wavelength, "
        f"{wavelength:.3g}, spans {wavelength / size:.2g} cells of size {size:.3g}. "
        f"A mesh size of {_round_down(wavelength / AMPLE_CELLS[space.degree]):g} would do."
    )


def _cell_sizes(
    points: NDArray[np.float64], corners: NDArray[np.integer], dim: int
) -> NDArray[np.float64]:
    """The side of a regular cell or of a split square or cube; more for a stretched cell."""
    shortest, longest = np.full(len(corners), np.inf), np.zeros(len(corners))
    for one, other in combinations(corners.T, 2):
        length = np.linalg.norm(points[one] - points[other], axis=1)
        shortest, longest = np.minimum(shortest, length), np.maximum(longest, length)
    return np.maximum(shortest, longest / math.sqrt(dim))


def _round_down(size: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return math.floor(size / unit + 1e-9) * unit
