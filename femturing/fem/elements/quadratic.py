"""Quadratic Lagrange elements with the consistent mass matrix, of order 3 in L².

They serve the weak form at degree 2, and so results that were stored in format 1.
"""

from femturing.fem.elements import CELLS, Element, Rule


class Quadratic(Element):
    degrees = dict.fromkeys(CELLS, (2,))
    lumped = monotone = False

    def mass_rule(self) -> Rule:
        return self.stiffness_rule()


ELEMENT = Quadratic
