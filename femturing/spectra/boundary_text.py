"""What a result says of its boundaries."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from femturing.fem.space import Space
from femturing.model import Model
from femturing.model.conditions import Condition, Given, as_text
from femturing.parallel import from_root
from femturing.spectra.onsets import Onset
from femturing.spectra.operator import Laplacian
from femturing.theory import select_equilibrium

KINDS = ("dirichlet", "flux", "robin")


def boundary_record(space: Space, *given: Given | None) -> dict[str, Any]:
    """`given` holds the conditions of each kind."""
    return {"periodic": space.domain.periodic} | dict(zip(KINDS, map(as_text, given), strict=True))


def boundary_lines(record: Mapping[str, Any]) -> list[str]:
    """None for zero flux."""
    parts = [f"periodic in {record['periodic']}"] if record["periodic"] else []
    parts += [f"{kind} {key} = {text}" for kind in KINDS for key, text in record[kind].items()]
    return ["Boundaries: " + "; ".join(parts)] if parts else []


def separation_doubts(
    model: Model,
    laplacian: Laplacian,
    conditions: Sequence[Condition],
    near: Mapping[str, float] | None,
    vary: str | None,
    onsets: Sequence[Onset],
) -> tuple[str, ...]:
    """Warnings where the dispersion relation is only a guide to growth. Collective."""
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
