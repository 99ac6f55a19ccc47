"""The amplitude equations of stripes and hexagons at a Turing onset."""

import warnings
from collections.abc import Mapping, Sequence
from math import inf

import numpy as np

from femturing.core.errors import InputError
from femturing.model import Model, ModelSource, load_model
from femturing.model.validation import real, within
from femturing.theory.amplitudes.coefficients import NEGLIGIBLE, coefficients
from femturing.theory.amplitudes.expansion import Expansion
from femturing.theory.amplitudes.result import Amplitudes
from femturing.theory.dispersion import Dispersion
from femturing.theory.family import parameter_axis
from femturing.theory.selection import select_equilibrium
from femturing.theory.thresholds import Threshold, threshold
from femturing.theory.wellposed import runs_backward

__all__ = ["Amplitudes", "amplitude"]


def amplitude(
    model: ModelSource,
    vary: str,
    range: Sequence[float],
    *,
    near: Mapping[str, float] | None = None,
    value: float | None = None,
) -> Amplitudes:
    """The cubic amplitude equations at a Turing onset of the parameter `vary` within `range`.

    The pattern is predicted at `value`, by default the model's own. Of several onsets, the one
    nearest to `value` is taken, preferring those at which no other mode grows already.
    """
    model = load_model(model)
    axis = parameter_axis(model, vary, range)
    vary, low, high = axis.name, axis.low, axis.high
    with within(f"The value of {vary}"):
        value = model.parameters[vary] if value is None else real(value)
    found = list(threshold(model, vary, (low, high), near=near))
    onsets = [each for each in found if each.kind == "turing"]
    if not onsets:
        others = ", ".join(f"{each.kind} at {each.value:.6g}" for each in found)
        raise InputError(
            f"There is no Turing onset for {vary} between {low:g} and {high:g}"
            f"{f' (only {others})' if others else ''}. Widen the range, or see what `analyze` says."
        )
    candidates = [(each, _expand(model, vary, each)) for each in onsets]
    onset, expansion = min(
        candidates, key=lambda pair: (not _is_first(*pair), abs(pair[0].value - value))
    )
    if not onset.k2 or onset.k2 == inf:
        raise InputError(
            f"The onset at {vary} = {onset.value:.6g} has no finite wavelength, as when mass is"
            " conserved or a species does not diffuse. These amplitude equations do not apply."
        )
    slope, h, g1, g2, eigenvector = coefficients(expansion, onset.k2)
    if not slope:
        raise InputError(f"The growth rate does not change with {vary} at the onset.")
    first = _is_first(onset, expansion)
    obstacle = "Other modes already grow at this onset."
    at_zero = low <= 0 <= high and abs(onset.value) < 1e-12 * (high - low)
    return Amplitudes(
        model=model,
        vary=vary,
        critical=0.0 if at_zero else onset.value,
        k2=onset.k2,
        slope=slope,
        h=h,
        g1=g1,
        g2=g2,
        state=dict(onset.state),
        eigenvector=dict(zip(model.species, map(float, eigenvector), strict=True)),
        value=value,
        other_onsets=tuple(each.value for each in onsets if each is not onset),
        first_instability=first,
        _obstacle=_obstacle(model, vary, value, onset, slope, found) if first else obstacle,
    )


def _expand(model: Model, vary: str, onset: Threshold) -> Expansion:
    state = np.array([onset.state[name] for name in model.species])
    return Expansion(model.with_parameters({vary: onset.value}), vary, state)


def _is_first(onset: Threshold, expansion: Expansion) -> bool:
    """Whether nothing grows at the onset, but for the rounding of the critical mode."""
    k2, dispersion = onset.k2, Dispersion(expansion.jacobian, expansion.transport)
    if not k2 or k2 == inf:
        return False
    return all(0.98 * k2 < low and high < 1.02 * k2 for low, high in dispersion.bands)


def _obstacle(
    model: Model, vary: str, value: float, onset: Threshold, slope: float, found: list[Threshold]
) -> str | None:
    """What lies between the onset and `value` that the expansion knows nothing of."""
    low, high = sorted([onset.value, value])
    for each in found:
        if low < each.value < high:
            return f"A {each.kind} threshold at {each.value:.6g} lies between it and the onset."
    if high - low <= NEGLIGIBLE * abs(value):
        return None
    # The value may lie outside the range that was searched.
    try:
        with warnings.catch_warnings(action="ignore"):
            there = select_equilibrium(model.with_parameters({vary: value}), onset.state)
    except InputError:
        return "The equilibrium does not persist there."
    if runs_backward(there.transport[None])[0]:
        return "Diffusion runs backwards there, so the problem is ill-posed."
    if there.regime != ("turing" if slope * (value - onset.value) > 0 else "stable"):
        return f"The regime there is {there.regime}, so another threshold lies in between."
    return None
