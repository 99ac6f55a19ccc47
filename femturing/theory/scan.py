"""Find and name the thresholds along a branch of equilibria."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from femturing.theory.branch import Branch
from femturing.theory.margins import AT_ZERO, NOISE, Margins
from femturing.theory.wellposed import ILL_POSED, report_backward
from femturing.theory.zeros import sign_changes

SAMPLES = 600
Kind = Literal["turing", "hopf", "wave", "fold", "branch"]


@dataclass(frozen=True)
class Threshold:
    """A bifurcation of the uniform state. At a "branch", another equilibrium crosses this one."""

    kind: Kind
    value: float
    k2: float | None
    """Of the critical mode; None if ever shorter waves turn first."""
    state: dict[str, float]
    below: str | None
    """The regime just below `value`; None on the side of a fold that has no equilibrium."""
    above: str | None
    frequency: float
    """Angular frequency of the critical mode."""


class Profile(NamedTuple):
    """Samples along a curve of equilibria. `states` has a column for each species."""

    values: np.ndarray
    states: np.ndarray
    regimes: np.ndarray


def scan(branch: Branch, name: str, k2: float | None) -> tuple[list[Threshold], list[Profile]]:
    """The thresholds and samples of the parts in the range, for all modes or the one at `k2`."""
    kinds: list[Kind] = ["fold", "hopf"]
    if k2 != 0:
        kinds.append("turing")
    if k2 is None and len(branch.family.species) > 2:
        kinds.append("wave")
    found, profiles, backward = [], [], []
    for piece in branch.pieces(SAMPLES):
        samples = _resolved(branch, piece)
        zeros = [(each, kind) for kind in kinds for each in _zeros(branch, k2, kind, samples)]
        for position, kind in zeros:
            sides = _beside(position, [each for each, _ in zeros], samples)
            folds = [each for each, other in zeros if other == "fold"]
            if kind == "fold":
                before, value, after = branch.at(_beside(position, folds, samples))[1][:, 0]
                kind = "branch" if (before - value) * (after - value) < 0 else "fold"
            found.append(_describe(branch, k2, kind, sides))
            samples = np.union1d(samples, sides)
        states, values = branch.at(samples)
        margins = _margins(branch, k2, samples)
        profiles.append(Profile(values[:, 0], states, _regimes(margins)))
        backward.append(margins.backward)
    bad = np.concatenate(backward)
    if (values := np.concatenate([part.values for part in profiles])[bad]).size:
        report_backward(bad, f"{name} from about {values.min():.3g} to {values.max():.3g}")
    # Where a diffusion coefficient passes zero, short waves turn, but into no pattern.
    sound = [t for t in found if t.kind != "turing" or ILL_POSED not in (t.below, t.above)]
    return sound, profiles


def _margins(branch: Branch, k2: float | None, positions: np.ndarray) -> Margins:
    family = branch.family
    return Margins(*family.matrices(*branch.at(positions)), family.conserved, k2)


def _zeros(branch: Branch, k2: float | None, kind: Kind, samples: np.ndarray) -> list[float]:
    def test(positions: np.ndarray) -> np.ndarray:
        return _margins(branch, k2, positions).of(kind).value.reshape(np.shape(positions))

    positions = sign_changes(test, samples)
    if not positions.size:
        return []
    value, _, genuine = _margins(branch, k2, positions).of(kind)
    # The determinant can jump across zero, where a piecewise model folds at a corner.
    return list(positions[genuine & ((np.abs(value) < AT_ZERO) | (kind == "fold"))])


def _beside(position: float, others: list[float], samples: np.ndarray) -> np.ndarray:
    """The position between two close ones, with none of the others in between."""
    gaps = np.abs(np.array(others) - position)
    reach = gaps[gaps > 1e-7].min(initial=2e-3) / 2
    return np.clip(position + reach * np.array([-1, 0, 1]), samples[0], samples[-1])


def _resolved(branch: Branch, samples: np.ndarray) -> np.ndarray:
    """More samples, until every entry of the matrices is nearly linear between neighbours."""
    # The extra two let a dip in the first or last interval show.
    samples = np.union1d(samples, samples[[0, -1]] + 1e-3 * (samples[[1, -2]] - samples[[0, -1]]))
    left, right = samples[:-1], samples[1:]
    for _ in range(10):
        middle = (left + right) / 2
        matrices = np.stack(branch.family.matrices(*branch.at(np.hstack([left, middle, right]))), 1)
        a, b, c = np.split(np.where(np.isfinite(matrices), matrices, 0), 3)
        size = np.abs(a) + np.abs(c) + 1e-8 * np.abs(b).max(axis=(2, 3), keepdims=True)
        bent = (np.abs(a - 2 * b + c) > 0.01 * size).any(axis=(1, 2, 3))
        if not 0 < bent.sum() < 4 * SAMPLES:
            break
        samples = np.union1d(samples, middle[bent])
        left, right = np.append(left[bent], middle[bent]), np.append(middle[bent], right[bent])
    return samples


def _describe(branch: Branch, k2: float | None, kind: Kind, positions: np.ndarray) -> Threshold:
    """The threshold at the middle one of three positions."""
    margins = _margins(branch, k2, positions)
    mode = 0.0 if kind == "branch" else margins.of(kind).k2[1]
    states, values = branch.at(positions)
    before, value, after = values[:, 0]
    first, _, last = map(str, _regimes(margins))
    below: str | None
    above: str | None
    below, above = (first, last) if before < after else (last, first)
    if kind == "fold":
        # Two equilibria meet here: name the one that is no saddle.
        regime = last if first == "saddle" else first
        below, above = (regime, None) if before + after < 2 * value else (None, regime)
    frequency = 0.0
    if kind in ("hopf", "wave"):
        modes = np.linalg.eigvals(margins.jacobian[1] - mode * margins.transport[1])
        modes = modes[modes.imag > 0]
        frequency = float(modes[np.abs(modes.real).argmin()].imag) if modes.size else 0.0
        kind = "wave" if k2 and "wave" in (first, last) else kind
    state = dict(zip(branch.family.species, map(float, states[1]), strict=True))
    critical = float(mode) if np.isfinite(mode) else None
    return Threshold(kind, float(value), critical, state, below, above, frequency)


def _regimes(margins: Margins) -> np.ndarray:
    """The regime of each state; for a single mode, what that mode does."""
    if not margins.k2:
        still = margins.transport * (margins.k2 is None)
        return Margins(margins.jacobian, still, margins.conserved).regimes()
    values = np.linalg.eigvals(margins.jacobian - margins.k2 * margins.transport)
    grows = values.real > NOISE * np.abs(values).max(axis=1, keepdims=True)
    kinetics = Margins(margins.jacobian, 0 * margins.transport, margins.conserved).regimes()
    cases = [~grows.any(axis=1), (grows & (values.imag == 0)).any(axis=1), kinetics == "stable"]
    return np.select([margins.backward, *cases], [ILL_POSED, "stable", "turing", "wave"], "hopf")
