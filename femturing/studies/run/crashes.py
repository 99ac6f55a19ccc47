"""Notice a species that came back from a density too low for the error control."""

from collections.abc import Iterator, Sequence

import numpy as np

from femturing.solvers.time.tolerance import EXTINCT
from femturing.studies.run.series import Series, sizes_over_time

RECOVERED = 1e-6  # of the former peak


def crash_notes(series: Series, species: Sequence[str], tolerance: float) -> Iterator[str]:
    floor = tolerance * EXTINCT  # There a step may err by 1%.
    for name in species:
        size = sizes_over_time(series, name)
        peak = np.maximum.accumulate(size)
        lost = np.flatnonzero(size < floor * peak)
        if len(lost) and size[lost[0] :].max() > RECOVERED * peak[lost[0]]:
            yield (
                f"{name} fell below {floor:.0e} of its peak at t = {series['t'][lost[0]]:.6g}, and "
                "came back. So low a density is not resolved, and the time of its return may be "
                "wrong. A tighter tolerance follows it further."
            )
