"""Choose how a system is assembled."""

from collections.abc import Collection, Sequence

from femturing.core.errors import InputError, unknown
from femturing.core.parallel import warn_once
from femturing.fem.form_system import FormSystem
from femturing.fem.nodal_system import NodalSystem
from femturing.fem.space import Space
from femturing.fem.system import System
from femturing.model import Model
from femturing.model.conditions import Condition
from femturing.model.equations import place_names

_SYSTEMS = {"nodal": NodalSystem, "form": FormSystem}


def choose_assembly(assembly: str | None, degree: int) -> str:
    if assembly is None:
        return "nodal" if degree == 1 else "form"
    if assembly not in _SYSTEMS:
        raise unknown("assembly", str(assembly), _SYSTEMS)
    if assembly == "nodal" and degree != 1:
        raise InputError(f"Nodal assembly needs degree 1. At degree {degree}, use 'form'.")
    return assembly


def build_system(
    model: Model,
    space: Space,
    assembly: str | None = None,
    varying: Collection[str] = (),
    conditions: Sequence[Condition] = (),
) -> System:
    """`varying` names the parameters that `set_parameter` will change. Collective."""
    kind = _SYSTEMS[choose_assembly(assembly, space.degree)]
    _warn_of_absent_axes(model, space)
    system: System = kind(model, space, varying, conditions)
    return system


def _warn_of_absent_axes(model: Model, space: Space) -> None:
    """A forgotten parameter called y would otherwise be zero in silence."""
    used = place_names(model.equations)
    for axis in "xyz"[space.domain.mesh.geometry.dim :]:
        if axis in used:
            warn_once(
                space.comm,
                f"The model uses {axis}, which is 0 everywhere on this domain. If you meant a "
                "parameter, declare it.",
            )
