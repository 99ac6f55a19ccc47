"""Every sign change of a continuous function, those that come in close pairs included."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_minimum, find_root

from femturing.theory.margins import NOISE


def sign_changes(function: Callable[[np.ndarray], np.ndarray], samples: np.ndarray) -> np.ndarray:
    """Where a vectorised function changes sign between the first and the last sample."""
    values = function(samples)
    clear = np.abs(values) > NOISE
    samples, values = samples[clear], values[clear]

    # A pair of zeros between two samples shows as a dip towards zero.
    size, sign = np.abs(values), np.sign(values)
    dips = (size[1:-1] <= size[:-2]) & (size[1:-1] <= size[2:])
    dips &= (sign[:-2] == sign[1:-1]) & (sign[2:] == sign[1:-1])
    dips &= np.maximum(size[:-2], size[2:]) > size[1:-1] * (1 + 1e-6) + NOISE
    if (index := 1 + np.flatnonzero(dips)).size:
        lowest = find_minimum(
            lambda x, sign: sign * function(x),
            (samples[index - 1], samples[index], samples[index + 1]),
            args=(sign[index],),
            tolerances={"xatol": 1e-9, "xrtol": 0, "frtol": 1e-7},
        )
        crossed = lowest.f_x < -NOISE
        samples = np.append(samples, lowest.x[crossed])
        sign = np.append(sign, -sign[index][crossed])[samples.argsort()]
        samples = np.sort(samples)

    index = np.flatnonzero(sign[1:] != sign[:-1])
    if not index.size:
        return samples[:0]
    roots = find_root(function, (samples[index], samples[index + 1]), tolerances={"xatol": 1e-13}).x
    return roots[np.isfinite(roots)]
