"""The linear Turing analysis of a model."""

from collections.abc import Mapping, Sequence

import numpy as np

from femturing.core.errors import InputError
from femturing.model import ModelSource, load_model
from femturing.theory.analysis.attraction import attracts, is_neutral
from femturing.theory.analysis.remedies import Remedy, find_remedies
from femturing.theory.analysis.result import Analysis
from femturing.theory.analysis.verdict import verdict
from femturing.theory.equilibria import Equilibrium, find_equilibria
from femturing.theory.kinetics import Kinetics
from femturing.theory.selection import checked_guess, select_equilibrium
from femturing.theory.wellposed import check_constant_diffusion, check_diffusion

__all__ = ["Analysis", "analyze"]


def analyze(
    model: ModelSource,
    *,
    near: Mapping[str, float] | None = None,
    at: Sequence[float] | None = None,
) -> Analysis:
    """Every non-negative equilibrium with its stability, and a verdict on the selected one.

    `near` selects the equilibrium nearest to a state. `at=(x, y, z, t)` freezes coefficients
    that vary in space or time.
    """
    model = load_model(model)
    if fields := ", ".join(map(str, model.equations.fields)):
        raise InputError(
            f"Without a mesh there is no value for {fields}, which the habitat gives. Set a number "
            "to analyse one place, or use `stability` for the whole habitat."
        )
    kinetics = Kinetics(model, at)
    checked_guess(model, near)  # a bad guess is an error, not a reason to select none
    found = find_equilibria(model, at)
    equilibria = list(found)
    selected, reason = None, None
    try:
        selected = _listed(select_equilibrium(model, near, at), equilibria)
    except InputError as error:
        reason = str(error)
    if selected:
        *point, time = kinetics.place
        check_diffusion(model, list(selected.state.values()), [point], time)
    else:
        check_constant_diffusion(model)
    unjudged = f"No equilibrium is selected. {reason}", ()
    text, remedies = _judge(selected) if selected else unjudged
    signed = np.array([name in model.signed for name in model.species])
    return Analysis(
        model=model,
        equilibria=tuple(equilibria),
        selected=selected,
        reason=reason,
        verdict=text,
        remedies=remedies,
        attractors=tuple(e for e in equilibria if attracts(kinetics, e, equilibria, signed)),
        heuristic=found.heuristic,
        continuum=found.continuum,
        at=None if at is None else kinetics.place,
    )


def _listed(chosen: Equilibrium, equilibria: list[Equilibrium]) -> Equilibrium:
    """The list's own copy of `chosen`. A point of a continuum, or a negative state, is added."""
    for each in equilibria:
        if np.allclose(list(each.state.values()), list(chosen.state.values()), 1e-9, 0):
            return each
    equilibria.append(chosen)
    equilibria.sort(key=lambda each: list(each.state.values()))
    return chosen


def _judge(selected: Equilibrium) -> tuple[str, tuple[Remedy, ...]]:
    curable = selected.regime == "stable" and not is_neutral(selected)
    remedies = find_remedies(selected, tuple(selected.state)) if curable else ()
    return verdict(selected, remedies), remedies
