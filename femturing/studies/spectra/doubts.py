"""Warnings where the modes of the Laplacian do not separate the linearisation."""

from collections.abc import Mapping, Sequence
from functools import partial

from femturing.core.parallel import from_root
from femturing.model import Model
from femturing.model.conditions import Condition
from femturing.studies.spectra.onsets import Onset
from femturing.studies.spectra.operator import Laplacian
from femturing.theory import select_equilibrium


def separation_doubts(
    model: Model,
    laplacian: Laplacian,
    conditions: Sequence[Condition],
    near: Mapping[str, float] | None,
    vary: str | None,
    onsets: Sequence[Onset],
) -> tuple[str, ...]:
    """No notes if the dispersion relation gives growth exactly. Collective."""
    causes = []
    if not laplacian.satisfied:
        causes.append("the equilibrium does not satisfy the boundary conditions")
    if not laplacian.alike:
        causes.append("the species' conditions differ, relative to their diffusion")
    if causes:
        return (
            f"The modes do not separate exactly: {', and '.join(causes)}. These are the modes of "
            f"{laplacian.species}; their growth rates, and all that follows from them, are only a "
            "guide. `stability` is exact.",
        )
    for onset in onsets if conditions else ():
        if vary is None or onset.value is None:
            continue
        changed = model.with_parameters({vary: onset.value})
        equilibrium = from_root(laplacian.space.comm, partial(select_equilibrium, changed, near))
        there = Laplacian(changed, laplacian.space, conditions, equilibrium)
        if not (there.separates and there.same_as(laplacian)):
            return (
                f"The modes change with {vary}, or stop separating, through the boundary "
                "conditions. This domain's thresholds hold them fixed, and are only a guide. "
                "`stability` is exact.",
            )
    return ()
