"""Linear Lagrange elements, with the mass lumped by the vertex rule.

They are of order 2 in L², and monotone on meshes without obtuse angles (Thomée 2006, Galerkin
Finite Element Methods for Parabolic Problems, chapter 15).
"""

from femturing.fem.elements import CELLS, Element, Rule


class Linear(Element):
    degrees = dict.fromkeys(CELLS, (1,))
    lumped = monotone = True

    def mass_rule(self) -> Rule:
        return {"quadrature_rule": "vertex", "quadrature_degree": 1}


ELEMENT = Linear
