"""To be removed."""

from femturing.model.formula.symbols import PLACE
from femturing.model.normal_form import Equations


def place_names(equations: Equations) -> list[str]:
    terms = [*equations.reaction, *equations.potential, *sum(equations.diffusion, ())]
    return [n for n, p in zip("xyzt", PLACE, strict=True) if any(each.has(p) for each in terms)]
