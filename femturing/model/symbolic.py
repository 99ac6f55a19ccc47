"""What the solvers ask of a model, in SymPy."""

from collections.abc import Iterable
from dataclasses import replace

from sympy import Expr

from femturing.errors import InputError
from femturing.model.equations import Equations
from femturing.model.habitat import definitions
from femturing.model.model import Formula, Model
from femturing.model.parser import parse
from femturing.model.reduction import without_zeros
from femturing.model.symbols import symbol
from femturing.model.validation import formula_text, table_of


def parse_formula(model: Model, text: Formula) -> Expr:
    """A formula in the model's species and parameters, and x, y, z, t and pi."""
    defined = definitions(model.habitat, model.species, model.parameters)
    return parse(formula_text(text), (*model.species, *model.parameters), defined)


def reduced_equations(model: Model, keep: Iterable[str] = ()) -> Equations:
    """The equations without the parameters that are zero, and with common factors cancelled.

    Name in `keep` the parameters that will vary. The result still lists every parameter.
    """
    varying = table_of("parameter", model.parameters, dict.fromkeys(map(str, keep)))
    for name in varying:
        if isinstance(model.habitat.get(name), str):
            raise InputError(
                f"{name} is the formula {model.habitat[name]}, so it cannot be varied. "
                "Vary a parameter in that formula."
            )
    varying |= model.habitat
    fixed = {symbol(p): value for p, value in model.parameters.items() if p not in varying}

    def reduced(row: tuple[Expr, ...]) -> tuple[Expr, ...]:
        return tuple(without_zeros(term, fixed) for term in row)

    equations = model.equations
    return replace(
        equations,
        reaction=reduced(equations.reaction),
        potential=reduced(equations.potential),
        diffusion=tuple(map(reduced, equations.diffusion)),
    )
