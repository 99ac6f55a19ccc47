"""The stiffness in the layout that the kernels multiply with: slices of a few consecutive rows.

A slice is stored in one of two ways. On a grid, its rows have their neighbours at common offsets.
Each offset is then a *band*, which reads consecutive nodes with vector loads, and equal bands share
their weights, so that the matrix stays in the cache. Elsewhere, its rows are padded to one length
and interleaved as *columns* (sliced ELLPACK: Kreutzer, Hager, Wellein, Fehske and Bishop 2014).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femturing.core.arrays import Floats
from femturing.fem.system import aligned_zeros

LANES = 8  # rows in a slice
BANDS_PER_COLUMN = 2  # that take the same time
SAME = 2e-12  # relative: weights that differ only by the rounding of the mesh's coordinates

type Indices = NDArray[np.int32]


class Slices(NamedTuple):
    """In the order of the struct Nodes."""

    band_starts: Indices
    bands: Indices
    """For each, the node that the slice's first row reads, and a row of `band_weights`."""
    band_weights: Floats
    """With shape (distinct bands, LANES, operands)."""
    column_starts: Indices
    columns: Indices
    column_weights: Floats

    @property
    def work(self) -> float:
        """The time of a product, counted in entries of columns."""
        return len(self.columns) + len(self.bands) * LANES / BANDS_PER_COLUMN


def sliced(starts: Indices, neighbours: Indices, weights: Floats, operands: int) -> Slices:
    """From compressed rows. `weights` has one column, or one for each operand."""
    count, lengths = len(starts) - 1, np.diff(starts)
    rows = np.repeat(np.arange(count, dtype=np.int32), lengths)
    widths = np.pad(lengths, (0, -count % LANES)).reshape(-1, LANES).max(axis=1, initial=0)
    bounds = np.append(starts[:-1:LANES], starts[-1])
    # Shifted by LANES, since a band may start before the first node.
    sources = neighbours - rows % LANES + LANES
    shape = (len(widths), int(sources.max(initial=0)) + 1)
    offsets = sparse.csr_array((np.ones(len(rows), bool), sources, bounds), shape, copy=True)
    offsets.sum_duplicates()
    banded = np.diff(offsets.indptr) <= BANDS_PER_COLUMN * widths
    in_band = np.repeat(banded, np.diff(bounds))

    offsets = offsets[np.flatnonzero(banded)]
    band_starts = _starts(np.bincount(np.flatnonzero(banded), np.diff(offsets.indptr), shape[0]))
    keys = np.repeat(np.arange(shape[0]), np.diff(band_starts)) * shape[1] + offsets.indices
    band_rows = rows[in_band]
    band = np.searchsorted(
        keys, (band_rows // LANES).astype(np.int64) * shape[1] + sources[in_band]
    )
    table = np.zeros((len(keys), LANES, weights.shape[1]))
    table[band, band_rows % LANES] = _merged(weights[in_band])
    distinct, numbers = _distinct(table.reshape(len(keys), LANES * weights.shape[1]))
    band_weights = aligned_zeros(len(distinct), LANES, operands)
    band_weights[:] = table[distinct]
    bands = np.column_stack([offsets.indices - LANES, numbers]).astype(np.int32)

    widths[banded] = 0
    column_starts = _starts(widths * LANES)
    edges = np.flatnonzero(~in_band)
    firsts = column_starts[np.arange(count) // LANES] + np.arange(count) % LANES
    places = (firsts - starts[:-1].astype(np.int64) * LANES)[rows[edges]] + edges * LANES
    columns = np.repeat(np.arange(len(widths), dtype=np.int32) * LANES, widths * LANES)
    column_weights = aligned_zeros(len(columns), weights.shape[1])
    columns[places], column_weights[places] = neighbours[edges], weights[edges]
    return Slices(band_starts, bands, band_weights, column_starts, columns, column_weights)


def _starts(lengths: NDArray[np.number]) -> Indices:
    return np.append(0, np.cumsum(lengths)).astype(np.int32)


def _merged(weights: Floats) -> Floats:
    """With those that differ only by rounding made equal. An edge's two weights stay equal."""
    levels = np.unique(weights)
    levels = levels[np.diff(levels, prepend=-np.inf) > SAME * np.abs(levels)]
    if len(levels) > weights.size / LANES:
        return weights  # too few repeat
    return np.asarray(levels[np.searchsorted(levels, weights, side="right") - 1])


def _distinct(table: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The numbers of some rows, and for each row the place among those of one that equals it."""
    # Sorting a hash is much quicker than sorting rows. A row that merely collides stands alone.
    bits = table.view(np.uint64)
    odd = np.random.default_rng(0).integers(1 << 62, size=table.shape[1], dtype=np.uint64) * 2 + 1
    _, firsts, groups = np.unique((bits ^ bits >> 32) @ odd, return_index=True, return_inverse=True)
    own, twins = np.arange(len(table)), firsts[groups]
    twins = np.where((table[twins] == table).all(axis=1), twins, own)
    return np.flatnonzero(twins == own), (np.cumsum(twins == own) - 1)[twins]
