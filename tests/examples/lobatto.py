"""Cubic elements on intervals, lumped at their Gauss-Lobatto nodes. They are of order 4 in L²."""

from femturing.fem.elements import Element


class Lobatto(Element):
    degrees = {"interval": (3,)}  # noqa: RUF012
    lumped, monotone = True, False

    def mass_rule(self):
        return {"quadrature_rule": "GLL", "quadrature_degree": 2 * self.degree - 1}


ELEMENT = Lobatto
