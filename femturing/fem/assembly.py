"""To be removed once every caller builds a Problem."""

from collections.abc import Collection, Sequence

from femturing.core.errors import InputError
from femturing.fem.problem import ASSEMBLIES, Problem, check_assembly
from femturing.fem.space import Space
from femturing.fem.system import System
from femturing.model import Model
from femturing.model.conditions import Condition


def choose_assembly(assembly: str | None, degree: int) -> str:
    if assembly == "nodal" and degree != 1:
        raise InputError(f"Nodal assembly needs degree 1. At degree {degree}, use 'form'.")
    return check_assembly(assembly) or ("nodal" if degree == 1 else "form")


def build_system(
    model: Model,
    space: Space,
    assembly: str | None = None,
    varying: Collection[str] = (),
    conditions: Sequence[Condition] = (),
) -> System:
    problem = Problem(model, space, assembly=assembly)
    problem._warn_of_absent_axes()
    return ASSEMBLIES[str(problem.assembly)](model, space, varying, conditions)
