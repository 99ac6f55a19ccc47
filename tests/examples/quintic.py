"""Lagrange triangles of degree 5 with the consistent mass matrix, of order 6 in L²."""

from femturing.fem.elements import Element


class Quintic(Element):
    degrees = {"triangle": (5,)}  # noqa: RUF012
    lumped = monotone = False

    def mass_rule(self):
        return self.stiffness_rule()


ELEMENT = Quintic
