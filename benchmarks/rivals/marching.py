"""Time a run of equal steps, or some of them if all would take too long."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

SAMPLE_SECONDS = 1.0


@dataclass
class Outcome:
    seconds: float
    nodes: int | None
    steps: int
    values: np.ndarray | None
    """The first species at the points asked for, or None if `seconds` is extrapolated."""
    flags: str | None = None
    """What a search for the settings found."""


def march(advance: Callable[[int], None], steps: int, limit: float) -> tuple[float, bool]:
    """The seconds for all steps, and whether all were taken. `advance` takes a number of them."""
    began, done = time.perf_counter(), 0
    while done < steps:
        batch, before = min(done + 1, steps - done), time.perf_counter()
        advance(batch)
        done, now = done + batch, time.perf_counter()
        # By the last batch alone, as the first steps fill caches and analyse matrices.
        whole = now - began + (now - before) / batch * (steps - done)
        if batch < done < steps and now - began > SAMPLE_SECONDS and whole > limit:
            return whole, False
    return time.perf_counter() - began, True
