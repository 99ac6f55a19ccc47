"""The symbolic equations of a model, apart from its parameters' values."""

from dataclasses import dataclass
from functools import cached_property

from sympy import Expr, Symbol

from femturing.model.formula.calculus import derivative
from femturing.model.formula.symbols import COORDINATES, PLACE, TIME


@dataclass(frozen=True)
class Equations:
    """du_i/dt = Δ potential_i + div(Σ_j diffusion_ij grad u_j) + reaction_i."""

    species: tuple[Symbol, ...]
    parameters: tuple[Symbol, ...]
    reaction: tuple[Expr, ...]
    potential: tuple[Expr, ...]
    diffusion: tuple[tuple[Expr, ...], ...]
    fields: tuple[Symbol, ...] = ()
    """The parameters that have a value at each node."""

    @cached_property
    def transport(self) -> tuple[tuple[Expr, ...], ...]:
        """The whole coefficient of grad u_j in equation i: d potential_i/du_j + diffusion_ij."""
        return tuple(
            tuple(derivative(potential, u) + d for u, d in zip(self.species, row, strict=True))
            for potential, row in zip(self.potential, self.diffusion, strict=True)
        )

    @cached_property
    def depends_on_space(self) -> bool:
        return self._uses(*COORDINATES, *self.fields)

    @cached_property
    def depends_on_time(self) -> bool:
        return self._uses(TIME)

    def _uses(self, *symbols: Symbol) -> bool:
        rows = (self.reaction, self.potential, *self.diffusion)
        return any(term.has(*symbols) for row in rows for term in row)


def place_names(equations: Equations) -> list[str]:
    """Those of x, y, z and t that the equations use."""
    return [name for name, place in zip("xyzt", PLACE, strict=True) if equations._uses(place)]
