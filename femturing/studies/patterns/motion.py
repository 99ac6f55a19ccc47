"""Judge how a species moved in the second half of a run. Every threshold is a ratio."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from femturing.core.arrays import Floats

GONE = 1e-9  # of the largest value ever
RARE = 1e-3  # likewise: extinct if it is still falling
FAINT = 0.01  # of the size: a deviation or a swing that is ignored if it fades
FADED = 0.7  # what is left of something that fades, a quarter of the run later
RETURNS = 1.8  # a probe's path over its range: 1 for a drift, and 2 for each cycle
LEAST_SWING = 1e-3  # of the size
BREATH = 0.02  # of the deviation: the least swing of a breathing pattern
RINGING = 0.2  # of the deviation: a swing that is ignored if it fades
IN_PHASE = 0.7  # 1 if all places move in phase or against it, 0 in a travelling wave
STILL = 0.02  # of the deviation: how far a settled pattern moves in the last tenth of the run
ROUNDING = 1e-6  # of the size
EVEN_SAMPLES = 2048


@dataclass(frozen=True)
class Record:
    """A row for each time. `values` has a column for each probe."""

    times: Floats
    deviations: Floats
    sizes: Floats
    values: Floats
    peak: float

    def since(self, share: float, column: Floats) -> Floats:
        """The rows from this share of the run on. The first is interpolated."""
        times = self.times
        start = max(share * times[-1], times[0])
        after = min(int(np.searchsorted(times, start, side="right")), len(times) - 1)
        weight = (start - times[after - 1]) / (times[after] - times[after - 1])
        first = column[after - 1] + weight * (column[after] - column[after - 1])
        return np.concatenate([[first], column[after:]])


@dataclass(frozen=True)
class Motion:
    extinct: bool = False
    flat: bool = False
    """What varies in space is faint, and fades."""
    recurrent: bool = False
    """Places rise and fall again."""
    in_phase: bool = False
    settled: bool = False


def judge(record: Record) -> Motion:
    if _dies_out(record):
        return Motion(extinct=True, settled=bool(record.sizes[-1] <= ROUNDING * record.peak))
    size = float(record.since(0.5, record.sizes).max())
    times, values = record.since(0.5, record.times), record.since(0.5, record.values) / size
    grid = np.linspace(times[0], times[-1], EVEN_SAMPLES)
    even = make_interp_spline(times, values, k=1)(grid)
    deviations = np.interp(grid, record.times, record.deviations / size)
    before, after = (float(half.max()) for half in np.split(deviations, 2))
    flat = after <= ROUNDING or (after < FAINT and _keeps_falling(deviations))
    if _recurs(even, after):
        return Motion(flat=flat, recurrent=True, in_phase=_phase_agreement(even) > IN_PHASE)
    return Motion(flat=flat, settled=_is_still(record, size, growing=after > 1.1 * before))


def _dies_out(record: Record) -> bool:
    sizes, now = record.sizes, record.sizes[-1]
    if now > RARE * record.peak:
        return False
    # A cycle may pass through very low densities, and come back.
    low = np.flatnonzero(sizes <= 10 * now)[0]
    if sizes[low:].max() > max(1000 * now, FAINT * record.peak) and sizes[:low].size:
        return False
    return bool(now <= GONE * record.peak or now < 0.95 * record.since(0.9, sizes)[0])


def _keeps_falling(sizes: Floats) -> bool:
    """Whether these evenly spaced sizes head for zero, and not for a level of their own."""
    first, second, third = (float(part.max()) for part in np.array_split(sizes, 3))
    # Aitken's extrapolation of the three puts the limit below three quarters of the last.
    fall, next_fall = first - second, second - third
    return next_fall > 0.01 * third and next_fall**2 > 0.25 * third * (fall - next_fall)


def _recurs(values: Floats, deviation: float) -> bool:
    path, span = np.abs(np.diff(values, axis=0)).sum(axis=0), np.ptp(values, axis=0)
    # Weighted by range, so that the places where nothing happens have no say.
    if path @ span <= RETURNS * (span @ span):
        return False
    before, after = (float(np.sqrt(half.var(axis=0).mean())) for half in np.split(values, 2))
    if after > FADED * before:
        return after > max(LEAST_SWING, BREATH * deviation)
    return after > max(FAINT, RINGING * deviation)


def _phase_agreement(values: Floats) -> float:
    """Of the probes, at the strongest frequency."""
    window = np.hanning(len(values))
    swings = (values - np.average(values, axis=0, weights=window)) * window[:, None]
    amplitudes = np.fft.rfft(swings, axis=0)[1:]
    powers = (np.abs(amplitudes) ** 2).sum(axis=1)
    return float(abs((amplitudes[powers.argmax()] ** 2).sum()) / powers.max())


def _is_still(record: Record, size: float, growing: bool) -> bool:
    def moved(share: float) -> float:
        return float(np.sqrt(np.mean(np.ptp(record.since(share, record.values) / size, 0) ** 2)))

    deviation, lately = record.deviations[-1] / size, moved(0.9)
    if growing and deviation > 1e-12:
        return False
    # A very short run moves little too, but has not slowed down.
    slowed = lately < 0.05 * moved(0) or record.times[0] > 0 or lately < 10 * ROUNDING
    return slowed and lately <= max(STILL * deviation, 100 * ROUNDING)
