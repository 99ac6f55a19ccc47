"""Triangles and tetrahedra with bubbles added, so that their nodes make a positive quadrature rule.

The lumped mass then keeps the order degree + 1 in L². Degrees 2 and 3 on triangles are those of
Cohen, Joly, Roberts and Tordjman (2001), degree 4 that of Mulder (1996), and the tetrahedron with
15 nodes that of Geevers, Mulder and van der Vegt (2018).
"""

import math
from functools import cache
from itertools import combinations, combinations_with_replacement, permutations
from typing import Any

import basix
import basix.ufl
import numpy as np
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.fem.elements import Element, Rule

# The nodes within an edge and within a triangle, as barycentric coordinates up to permutation.
_EDGE_3, _EDGE_4 = 0.2934695559090401, (1 - 1 / math.sqrt(3)) / 2
_INNER_3 = (1 - 1 / math.sqrt(7)) / 3
_INNER_4 = (5 + math.sqrt(7)) / 18, (5 - math.sqrt(7)) / 18
_ON_EDGES = {2: [1 / 2], 3: [_EDGE_3, 1 - _EDGE_3], 4: [_EDGE_4, 1 / 2, 1 - _EDGE_4]}
_IN_TRIANGLES = {2: [1 / 3], 3: [_INNER_3], 4: _INNER_4}


class Enriched(Element):
    degrees = {"triangle": (2, 3, 4), "tetrahedron": (2,)}  # noqa: RUF012
    lumped, monotone = True, False

    def basix(self, shape: tuple[int, ...] | None = None) -> Any:
        scalar = _element(self.cell, self.degree)
        return scalar if shape is None else basix.ufl.blocked_element(scalar, shape)

    def mass_rule(self) -> Rule:
        return _nodal_rule(self.cell, self.degree)

    def boundary_rule(self) -> Rule:
        return _nodal_rule(
            {"triangle": "interval", "tetrahedron": "triangle"}[self.cell], self.degree
        )

    def stiffness_rule(self) -> Rule:
        return {"quadrature_degree": 2 * (self.basix().embedded_superdegree - 1)}

    def subcells(self) -> NDArray[np.int64]:
        barycentric = _barycentric(self.nodes)
        if self.degree == 2:  # The nodes are those of the barycentric subdivision.
            number = {
                frozenset(np.flatnonzero(row > 1e-9).tolist()): i
                for i, row in enumerate(barycentric)
            }
            chains = permutations(range(barycentric.shape[1]))
            return np.array(
                [[number[frozenset(c[: n + 1])] for n in range(len(c))] for c in chains]
            )
        return _delaunay(self.nodes @ [[1, 0], [1 / 2, math.sqrt(3) / 2]])


def _delaunay(points: NDArray[np.float64]) -> NDArray[np.int64]:
    """Of a few points: the triangles whose circumcircles hold no other point.

    Trying every triangle is a hundred times quicker than loading SciPy's Qhull.
    """
    triangles = np.array(list(combinations(range(len(points)), 3)))
    affine = np.column_stack([points, np.ones(len(points))])
    triangles = triangles[np.abs(np.linalg.det(affine[triangles])) > 1e-9]
    # Circles are planes under this lifting. The small term decides among points on one circle.
    heights = (points**2).sum(axis=1) + 1e-6 * np.sqrt(np.arange(len(points)))
    planes = np.linalg.solve(affine[triangles], heights[triangles][..., None])[..., 0]
    return np.asarray(triangles[(planes @ affine.T < heights + 1e-12).all(axis=1)])


@cache
def _element(cell: str, degree: int) -> Any:
    kind = basix.CellType[cell]
    corners, topology = basix.geometry(kind), basix.topology(kind)
    dim = corners.shape[1]
    highest = degree + dim - 1
    points, weights = basix.make_quadrature(kind, 2 * highest)
    legendre = basix.tabulate_polynomials(basix.PolynomialType.legendre, kind, highest, points)
    nodes = [[_inside(len(each) - 1, degree) @ corners[each] for each in row] for row in topology]
    count = sum(len(each) for row in nodes for each in row)
    span = np.linalg.svd((_spanning_set(_barycentric(points), degree) * weights) @ legendre.T)[2]
    values = [[np.eye(len(each))[:, None, :, None].copy() for each in row] for row in nodes]
    return basix.ufl.custom_element(
        kind,
        [],
        np.ascontiguousarray(span[:count]),
        nodes,
        values,
        0,
        basix.MapType.identity,
        basix.SobolevSpace.H1,
        False,
        degree,
        highest,
    )


def _spanning_set(barycentric: Floats, degree: int) -> Floats:
    """The polynomials of this degree, and those of two less times each bubble, at some points."""
    corners = range(barycentric.shape[1])
    bubbles = [each for n in range(3, len(corners) + 1) for each in combinations(corners, n)]
    lower = list(combinations_with_replacement(corners, degree - 2))
    products = [*combinations_with_replacement(corners, degree)]
    products += [bubble + factor for bubble in bubbles for factor in lower]
    return np.array([barycentric[:, each].prod(axis=1) for each in products])


def _inside(dim: int, degree: int) -> Floats:
    """The nodes within a vertex, an edge, a face or a volume, in its barycentric coordinates."""
    if dim == 1:
        return np.array([[1 - s, s] for s in _ON_EDGES[degree]])
    if dim == 2 and degree > 2:
        return np.array(
            [np.roll([1 - 2 * s, s, s], k) for s in _IN_TRIANGLES[degree] for k in range(3)]
        )
    return np.full((1, dim + 1), 1 / (dim + 1))


@cache
def _nodal_rule(cell: str, degree: int) -> Rule:
    """Each node's weight is the integral of its basis function."""
    element = _element(cell, degree).basix_element
    points, weights = basix.make_quadrature(element.cell_type, element.embedded_superdegree)
    return {
        "quadrature_rule": "custom",
        "quadrature_points": element.points,
        "quadrature_weights": weights @ element.tabulate(0, points)[0, :, :, 0],
    }


def _barycentric(points: Floats) -> Floats:
    return np.column_stack([1 - points.sum(axis=1), points])


ELEMENT = Enriched
