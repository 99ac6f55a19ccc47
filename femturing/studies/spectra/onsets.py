"""Where a pattern sets in on one domain, which has only some wavenumbers to offer."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from math import inf

from mpi4py import MPI

from femturing.core.parallel import from_root
from femturing.solvers.eigen.laplacian import Pencil
from femturing.theory.thresholds import Threshold, Thresholds, threshold

PATTERNING = ("turing", "wave")


@dataclass(frozen=True)
class Onset:
    """A threshold of the infinite domain, and its counterpart on this one."""

    kind: str
    infinite_value: float
    infinite_k2: float | None
    value: float | None = None
    """None if no mode of this domain turns unstable from there within the range."""
    k2: float | None = None
    mode: int | None = None
    """The number of the mode that turns first."""


def onsets(
    infinite: Thresholds,
    near: Mapping[str, float] | None,
    pencil: Pencil,
    constant: int,
    comm: MPI.Comm,
) -> tuple[Onset, ...]:
    """Collective. A band opens at one k², so it first meets the mode next below or next above."""
    found = []
    for each in infinite:
        if each.kind in PATTERNING:
            modes = {} if each.k2 is None else _neighbours(each.k2, pencil, constant)
        elif constant:
            continue  # The constant mode turns where it does on an infinite domain.
        else:
            modes = {0: float(pencil.eigenpairs(0, 1).values[0])}
        found.append(from_root(comm, partial(_first_to_turn, each, infinite, near, modes)))
    return tuple(found)


def _neighbours(k2: float, pencil: Pencil, constant: int) -> dict[int, float]:
    above = max(pencil.count_below(k2), constant)
    first = max(above - 1, constant)
    return dict(enumerate(pencil.eigenpairs(first, above + 1).values.tolist(), first))


def _first_to_turn(
    onset: Threshold,
    infinite: Thresholds,
    near: Mapping[str, float] | None,
    modes: Mapping[int, float],
) -> Onset:
    low, high = _reach(onset, infinite)
    candidates = [
        (abs(crossing.value - onset.value), crossing.value, k2, number)
        for number, k2 in modes.items()
        for crossing in threshold(infinite.model, infinite.vary, infinite.range, near=near, k2=k2)
        if low <= crossing.value <= high
        and crossing.kind not in ("fold", "branch")
        and (crossing.frequency > 0) == (onset.frequency > 0)
    ]
    if not candidates:
        return Onset(onset.kind, onset.value, onset.k2)
    _, value, k2, number = min(candidates)
    return Onset(onset.kind, onset.value, onset.k2, value, k2, number)


def _reach(onset: Threshold, infinite: Thresholds) -> tuple[float, float]:
    """The values over which the band that opens at `onset` stays open."""
    others = [each.value for each in infinite if each.kind == onset.kind]
    low = max((value for value in others if value < onset.value), default=-inf)
    high = min((value for value in others if value > onset.value), default=inf)
    below, above = (onset.kind in (regime or "") for regime in (onset.below, onset.above))
    slack = 1e-9 * abs(onset.value)
    return (
        onset.value - slack if above and not below else low,
        onset.value + slack if below and not above else high,
    )
