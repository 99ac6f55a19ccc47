"""Whether a pattern can form on one domain, which has only some wavenumbers to offer.

There are three criteria: a parameter's threshold, the critical size, and the Leray-Schauder index.
"""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from math import exp, inf, log, sqrt

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq

from femturing.core.arguments import POSITIVE
from femturing.core.parallel import from_root
from femturing.solvers.eigen.laplacian import Pencil
from femturing.studies.spectra.separation import Laplacian
from femturing.theory import Equilibrium
from femturing.theory.thresholds import Threshold, Thresholds, threshold

PATTERNING = ("turing", "wave")
ROUNDING = 1e-9  # relative, of a threshold or a k²
SINGULAR = 1e-13  # a matrix's smallest eigenvalue over its largest
# In the logarithm of a scale: the margin around its bracket, and its error.
SCALE_MARGIN, SCALE_TOLERANCE = 0.01, 1e-7

HYPOTHESES = (
    "This assumes what cannot be checked here: that the positive steady states stay bounded "
    "above and away from zero as diffusion is raised, and are all uniform once it is strong."
)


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


@dataclass(frozen=True)
class Index:
    """The index of the uniform state, as a zero of the steady problem."""

    value: int | None
    """1 or -1; None where it is not defined."""
    modes: int | None
    """How many non-constant modes have det(k² D - J) < 0."""
    guarantees_pattern: bool
    """Whether a patterned steady state must exist, given the hypotheses in `verdict`."""
    verdict: str


def onsets(
    infinite: Thresholds,
    near: Mapping[str, float] | None,
    pencil: Pencil,
    constant: int,
    comm: MPI.Comm,
) -> tuple[Onset, ...]:
    """This domain's counterpart of each threshold of an `infinite` one. Collective.

    A band opens at one k², so it first meets the mode next below or next above.
    """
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


def onset_error(
    onset: Onset, infinite: Thresholds, near: Mapping[str, float] | None, k2_error: float
) -> float:
    """How far its value moves, if its mode's k² does by this much either way."""
    if onset.value is None or onset.k2 is None:
        return 0.0
    own = next(each for each in infinite if each.value == onset.infinite_value)
    ends = (max(onset.k2 - k2_error, onset.k2 / 4), onset.k2 + k2_error)
    moved = [_first_to_turn(own, infinite, near, {0: k2}).value for k2 in ends]
    # If it leaves the range both ways, the infinite domain's value is all that is known.
    known = [value for value in moved if value is not None] or [onset.infinite_value]
    return max(abs(value - onset.value) for value in known)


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
    low, high = _unstable_interval(onset, infinite)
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


def _unstable_interval(onset: Threshold, infinite: Thresholds) -> tuple[float, float]:
    """The values over which the band that opens at `onset` stays open."""
    others = [each.value for each in infinite if each.kind == onset.kind]
    low = max((value for value in others if value < onset.value), default=-inf)
    high = min((value for value in others if value > onset.value), default=inf)
    below, above = (onset.kind in (regime or "") for regime in (onset.below, onset.above))
    slack = ROUNDING * abs(onset.value)
    return (
        onset.value - slack if above and not below else low,
        onset.value + slack if below and not above else high,
    )


def smallest_scale(
    equilibrium: Equilibrium, laplacian: Laplacian, constant: int, lowest: float
) -> float | None:
    """The factor on all lengths below which no mode grows but the `constant` ones. Collective.

    `lowest` is the k² of the first mode after those.
    """
    # Without a constant mode, even unstable kinetics need room: the critical patch size.
    if not (equilibrium.band if constant else equilibrium.bands):
        return None
    edge = equilibrium.bands[-1][1]
    if edge == inf or not laplacian.has_robin:
        return sqrt(lowest / edge)

    def excess(log_scale: float) -> float:
        with closing(laplacian.pencil(exp(log_scale))) as pencil:
            k2 = laplacian.space.comm.bcast(pencil.eigenpairs(constant, constant + 1).values[0])
        return log(max(k2, POSITIVE) / edge) - 2 * log_scale

    # A Robin rate keeps its value on a copy, so k² falls between 1/scale and 1/scale².
    low, high = sorted([log(lowest / edge), log(lowest / edge) / 2])
    return exp(brentq(excess, low - SCALE_MARGIN, high + SCALE_MARGIN, xtol=SCALE_TOLERANCE))


def leray_schauder(
    equilibrium: Equilibrium,
    coexistence: int,
    pencil: Pencil,
    constant: int,
    error: Callable[[float], float],
) -> Index:
    """`coexistence` is the number of positive equilibria, `constant` that of constant modes.

    `error` gives the relative error of a k².

    The index is (-1)^γ, where γ counts the pairs of a mode k² and a real eigenvalue of D⁻¹J above
    it. Strong diffusion leaves only the constant modes' part of γ, and the degree cannot change.
    Collective.
    """
    if _is_singular(equilibrium.transport):
        return undefined_index("the diffusion matrix is singular, as when a species does not move")
    if constant and _is_singular(equilibrium.jacobian):
        return undefined_index("the uniform state is degenerate, as when mass is conserved")
    roots = np.linalg.eigvals(np.linalg.solve(equilibrium.transport, equilibrium.jacobian))
    edges = np.sort(roots.real[(roots.imag == 0) & (roots.real > 0)])[::-1].tolist()
    counts = [pencil.count_below(edge) for edge in edges]
    # The determinant changes its sign at each edge, and is positive beyond the last.
    modes = sum((-1) ** place * (count - constant) for place, count in enumerate(counts))
    value, odd = (-1) ** sum(counts), modes % 2 == 1
    applies = equilibrium.positive and coexistence == 1
    verdict = (
        f"The Leray-Schauder index is {value:+d}. The number of non-constant modes with "
        f"det(k²D - J) < 0 is {modes}, which is {'odd' if odd else 'even'}"
    )
    if not odd:
        verdict += ", so the index neither guarantees a patterned steady state nor rules one out."
    elif applies:
        verdict += f", so a patterned steady state exists. {HYPOTHESES}"
    else:
        verdict += (
            ", but that guarantees nothing: this is not the model's one positive equilibrium."
        )
    if any(_is_near_a_mode(edge, pencil, error(edge)) for edge in edges):
        verdict += (
            " A mode lies within the mesh's error of the band's edge, so a finer mesh may change "
            "the index."
        )
    return Index(value, modes, odd and applies, verdict)


def undefined_index(reason: str) -> Index:
    return Index(None, None, False, f"The Leray-Schauder index is not defined: {reason}.")


def _is_singular(matrix: np.ndarray) -> bool:
    sizes = np.abs(np.linalg.eigvals(matrix))
    return bool(sizes.min() <= SINGULAR * sizes.max())


def _is_near_a_mode(k2: float, pencil: Pencil, error: float) -> bool:
    return pencil.count_below(k2 / (1 + error)) != pencil.count_below(k2 * (1 + error))
