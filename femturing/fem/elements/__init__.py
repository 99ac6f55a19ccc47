"""Finite elements for one species. Each file here is one family, and defines `ELEMENT`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import basix.ufl
import numpy as np
from numpy.typing import NDArray

from femturing.core.arrays import Floats, split_reference_cell
from femturing.core.discovery import discover
from femturing.core.errors import InputError, unknown

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")

type Rule = dict[str, Any]
"""A quadrature rule, as the metadata of a UFL measure."""


@dataclass(frozen=True)
class Element(ABC):
    """A continuous nodal element on one kind of cell. Its first nodes are the cell's vertices."""

    cell: str
    degree: int

    degrees: ClassVar[Mapping[str, Sequence[int]]]
    """Those that the family has on each kind of cell."""
    lumped: ClassVar[bool]
    """Whether `mass_rule` has its points at the nodes, so that the mass matrix is diagonal."""
    monotone: ClassVar[bool]
    """Whether diffusion keeps a maximum principle, on cells that are not obtuse."""

    @property
    def family(self) -> str:
        """The name of its file, under which results store it."""
        return type(self).__module__.rpartition(".")[2]

    @property
    def nodes(self) -> Floats:
        """Their places in the reference cell."""
        return np.asarray(self.basix().basix_element.points)

    def tabulate(self, points: Floats, derivatives: int = 1) -> Floats:
        """The basis and its derivatives, with shape (1 + dim, points, nodes)."""
        return np.array(self.basix().basix_element.tabulate(derivatives, points)[..., 0])

    def quadrature(self, rule: Rule) -> tuple[Floats, Floats]:
        """The points and weights in the reference cell that UFL would take for this rule."""
        cell, name = basix.CellType[self.cell], rule.get("quadrature_rule", "default")
        if name == "custom":
            return rule["quadrature_points"], rule["quadrature_weights"]
        if name == "vertex":
            corners = np.asarray(basix.geometry(cell))
            return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
        kind = basix.QuadratureType[name.lower()]
        points, weights = basix.make_quadrature(cell, rule["quadrature_degree"], kind)
        return np.asarray(points), np.asarray(weights)

    def basix(self, shape: tuple[int, ...] | None = None) -> Any:
        return basix.ufl.element("Lagrange", self.cell, self.degree, shape=shape)

    @abstractmethod
    def mass_rule(self) -> Rule:
        """For the mass and the sources."""

    def boundary_rule(self) -> Rule:
        """For inflows, on facets that are more than a point."""
        return self.mass_rule()

    def stiffness_rule(self) -> Rule:
        # UFL's own estimate explodes on rational functions; this is enough for the optimal order.
        return {"quadrature_degree": 2 * self.degree}

    def subcells(self) -> NDArray[np.int64]:
        """Linear simplices that tile the cell, as rows of node numbers."""
        return split_reference_cell(self.nodes, self.degree)


def check_degree(degree: object) -> int:
    """A degree that some family has on some cell."""
    known = sorted({d for family in _families() for row in family.degrees.values() for d in row})
    if isinstance(degree, bool) or not isinstance(degree, Integral) or degree not in known:
        raise InputError(f"The degree must be {_either(known)}, not {degree!r}.")
    return int(degree)


def element_for(cell: str, degree: object, family: str | None = None) -> Element:
    """Of the named family. By default a lumped one, where there is a choice."""
    degree, families = check_degree(degree), discover(__name__, "ELEMENT")
    if family is not None and family not in families:
        raise unknown("element", family, families)
    chosen = (
        sorted(families.values(), key=lambda each: each.lumped)
        if family is None
        else [families[family]]
    )
    offered = {d: each for each in chosen for d in each.degrees.get(cell, ())}
    if degree not in offered:
        choices = _either(sorted(offered))
        raise InputError(f"On {cell} cells the degree must be {choices}, not {degree}.")
    return offered[degree](cell, degree)


def highest_degree(cell: str) -> int:
    return max(degree for family in _families() for degree in family.degrees.get(cell, ()))


def _families() -> list[type[Element]]:
    return list(discover(__name__, "ELEMENT").values())


def _either(degrees: Sequence[int]) -> str:
    *others, last = degrees
    if len(others) > 1 and last - others[0] == len(others):
        return f"from {others[0]} to {last}"
    return f"{', '.join(map(str, others))} or {last}" if others else str(last)
