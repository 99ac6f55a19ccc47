"""Spectral elements: tensor products of Lagrange polynomials at the Gauss-Lobatto points.

The same points integrate the mass and the stiffness, so the mass is diagonal, and on a rectangle
a node couples only along the axes. They are of order degree + 1 in L², and of order 2 degree in
eigenvalues (Maday and Patera 1989).
"""

import numpy as np
from numpy.typing import NDArray

from femturing.core.arrays import split_reference_cell
from femturing.fem.elements import Element, Rule


class Lobatto(Element):
    degrees = dict.fromkeys(("interval", "quadrilateral", "hexahedron"), range(2, 9))
    lumped, monotone = True, False

    def mass_rule(self) -> Rule:
        return {"quadrature_rule": "GLL", "quadrature_degree": 2 * self.degree - 1}

    def stiffness_rule(self) -> Rule:
        return self.mass_rule()

    def subcells(self) -> NDArray[np.int64]:
        places = np.unique(self.nodes.round(12), return_inverse=True)[1].reshape(self.nodes.shape)
        return split_reference_cell(places / self.degree, self.degree)


ELEMENT = Lobatto
