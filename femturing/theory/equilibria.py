"""The uniform steady states of a model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from femturing.core.errors import InputError
from femturing.model import Model
from femturing.model.formula.evaluation import undefined_part
from femturing.theory.dispersion import Dispersion
from femturing.theory.exact import exact_roots
from femturing.theory.kinetics import Kinetics
from femturing.theory.search import distinct, on_continuum, search_roots


class Equilibrium(Dispersion):
    """A uniform steady state with its dispersion relation.

    It is `positive` when every species that cannot be negative is present.
    """

    def __init__(self, kinetics: Kinetics, state: np.ndarray, signed: np.ndarray) -> None:
        self.state = dict(zip(kinetics.names, map(float, state), strict=True))
        self.positive = bool(((state > 0) | signed).all())
        # Where a term such as sqrt(u) has no derivative at zero, look from just inside.
        states = np.array([state, np.where(state == 0, 1e-16, state)])
        jacobian, transport = (
            np.where(np.isfinite(here), here, inside)
            for here, inside in (kinetics.jacobian(states), kinetics.transport(states))
        )
        for name, matrix in (("reaction's Jacobian", jacobian), ("diffusion matrix", transport)):
            if not np.isfinite(matrix).all():
                where = kinetics.describe(state)
                raise InputError(f"The {name} is not finite at the equilibrium {where}.")
        super().__init__(jacobian, transport)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.state.items())
        return f"Equilibrium({values}: {self.regime})"


@dataclass(frozen=True)
class Equilibria:
    """The isolated equilibria, ascending, to iterate over or index.

    If `heuristic`, they come from a search that can miss some. If `continuum`, there are also
    curves or surfaces of equilibria, whose points are not listed.
    """

    isolated: tuple[Equilibrium, ...]
    heuristic: bool
    continuum: bool

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.isolated)

    def __len__(self) -> int:
        return len(self.isolated)

    def __getitem__(self, index: int) -> Equilibrium:
        return self.isolated[index]


def find_equilibria(model: Model, at: Sequence[float] | None = None) -> Equilibria:
    """All non-negative equilibria; a signed species may have either sign.

    `at=(x, y, z, t)` freezes coefficients that vary in space or time.
    """
    kinetics = Kinetics(model, at)
    signed = np.array([name in model.signed for name in model.species])
    roots, samples, complete = find_roots(kinetics, signed)
    isolated = tuple(Equilibrium(kinetics, root, signed) for root in roots)
    return Equilibria(isolated, heuristic=not complete, continuum=len(samples) > 0)


def find_roots(kinetics: Kinetics, signed: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The isolated roots, samples of any continuum, and whether none can have been missed."""
    exact, complete = exact_roots(kinetics, signed.tolist())
    roots = np.array(exact).reshape(-1, len(signed))
    if complete:
        return roots, roots[:0], True
    found, samples = search_roots(kinetics, signed)
    roots = distinct(np.vstack([roots, found]))
    if len(samples):
        ends = np.array([on_continuum(kinetics, root, samples, signed) for root in roots], bool)
        roots, samples = roots[~ends], np.vstack([samples, roots[ends]])
    if not len(roots) + len(samples):
        _require_defined(kinetics)
    return roots[np.lexsort(roots.T[::-1])], samples, False


def _require_defined(kinetics: Kinetics) -> None:
    """Name a term such as 1/(K - 1) at K = 1, which leaves a search nothing to find."""
    for name, rate in zip(kinetics.names, kinetics.equations.reaction, strict=True):
        if (part := undefined_part(rate, kinetics.constants)) is not None:
            used = sorted(part.free_symbols, key=str)
            values = ", ".join(f"{each} = {kinetics.constants[each]:g}" for each in used)
            problem = f"In the reaction of {name}, {part} is not a finite real number at {values}."
            raise InputError(problem.replace("@", "").replace("**", "^"))
