"""Hold the totals that the equations conserve, which inexact linear solves would let drift."""

from collections.abc import Collection

import numpy as np
import sympy

from femturing.fem.system import State, System
from femturing.model import Equations


class Invariants:
    def __init__(self, system: System, state: State) -> None:
        self._system = system
        open_species = {each.species for each in system.boundaries.conditions}
        self._weights = conserved_weights(system.equations, open_species)
        self._totals = self._weights @ system.totals(state)

    def restore(self, state: State) -> None:
        """Rescale the species in place, as little as possible. Collective."""
        if not len(self._weights):
            return
        sizes = np.abs(state)
        defect = self._totals - self._weights @ self._system.totals(state)
        response = self._weights * self._system.totals(sizes)
        norms = np.abs(response).max(axis=1) + np.finfo(float).tiny
        state += sizes * np.linalg.lstsq(response / norms[:, None], defect / norms)[0]


def conserved_weights(equations: Equations, open_species: Collection[int] = ()) -> np.ndarray:
    """Rows c for which the terms of c · reaction cancel, whatever the parameters."""
    terms = [_terms(reaction) for reaction in equations.reaction]
    for species in open_species:
        terms[species][sympy.Dummy("inflow")] = sympy.S.One
    kinds = list(dict.fromkeys(kind for each in terms for kind in each))
    table = sympy.Matrix(len(kinds), len(terms), lambda i, j: terms[j].get(kinds[i], 0))
    return np.array([list(row) for row in table.nullspace()], dtype=float).reshape(-1, len(terms))


def _terms(expression: sympy.Expr) -> dict[sympy.Expr, sympy.Expr]:
    # One bracket in a term is multiplied out, as in k*(u - v). More could take very long.
    parts = [
        sympy.expand_mul(term, deep=False) if sum(each.is_Add for each in term.args) == 1 else term
        for term in sympy.Add.make_args(expression)
    ]
    terms = sympy.Add(*parts).as_coefficients_dict()
    return {kind: factor for kind, factor in terms.items() if factor != 0}
