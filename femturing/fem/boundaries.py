"""Boundary conditions, placed on the facets and nodes of a space."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from femturing.core.errors import InputError
from femturing.fem.compiler import compile_form
from femturing.fem.periodic import on_sides
from femturing.fem.space import Space
from femturing.model.conditions import Condition

type Facets = NDArray[np.int32]


class Boundaries:
    """Building one is collective."""

    def __init__(self, space: Space, species: int, conditions: Sequence[Condition] = ()) -> None:
        self.space = space
        self.conditions = tuple(conditions)
        self.facets = _place(space, self.conditions) if conditions else []
        """The local facets of each condition."""
        self.weights = [
            self._marks(facets) if each.kind == "value" else self._lumped_measure(facets)
            for each, facets in zip(self.conditions, self.facets, strict=True)
        ]
        """For each condition and owned node: 1 where a value holds, or an inflow's share of the
        boundary. Where two fixed values meet, the later one holds."""
        self.fixed = np.zeros((space.owned, species), dtype=bool)
        for each, weights in reversed(list(zip(self.conditions, self.weights, strict=True))):
            if each.kind == "value":
                weights[self.fixed[:, each.species]] = 0
                self.fixed[:, each.species] |= weights > 0

    @property
    def has_values(self) -> bool:
        return any(each.kind == "value" for each in self.conditions)

    def measure(self, facets: Sequence[Facets], *, lumped: bool = True) -> ufl.Measure:
        """A boundary measure whose part k is `facets[k]`."""
        mesh, kind = self.space.domain.mesh, fem.IntegralType.exterior_facet
        parts = [
            (k, fem.compute_integration_domains(kind, mesh.topology, each))
            for k, each in enumerate(facets)
        ]
        element = self.space.element
        rule = element.boundary_rule() if self.space.domain.dim > 1 else {"quadrature_degree": 0}
        return ufl.Measure("ds", domain=mesh, subdomain_data=parts, metadata=rule)

    def _marks(self, facets: Facets) -> NDArray[np.float64]:
        scalar = self.space.scalar
        marks = la.vector(scalar.dofmap.index_map)
        marks.array[
            fem.locate_dofs_topological(scalar, self.space.domain.dim - 1, facets, False)
        ] = 1
        marks.scatter_reverse(la.InsertMode.add)
        return np.asarray(np.minimum(marks.array[: self.space.owned], 1))

    def _lumped_measure(self, facets: Facets) -> NDArray[np.float64]:
        measure = self.measure([facets])
        shares = fem.assemble_vector(compile_form(ufl.TestFunction(self.space.scalar) * measure(0)))
        shares.scatter_reverse(la.InsertMode.add)
        return np.array(shares.array[: self.space.owned])


def _place(space: Space, conditions: Sequence[Condition]) -> list[Facets]:
    domain = space.domain
    mesh, dim = domain.mesh, domain.dim - 1
    mesh.topology.create_connectivity(dim, domain.dim)
    mesh.topology.create_connectivity(domain.dim, dim)
    outer = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    centres = dolfinx.mesh.compute_midpoints(mesh, dim, outer)
    joined = outer[(on_sides(domain, centres, 0) | on_sides(domain, centres, 1)).any(axis=1)]
    outer = np.setdiff1d(outer, joined)
    named = {each.part: domain.boundary(each.part) for each in conditions if each.part is not None}

    placed = []
    for each in conditions:
        if each.part is None:
            facets = outer
            for other in conditions:
                if other.species == each.species and other.part is not None:
                    facets = np.setdiff1d(facets, named[other.part])
        else:
            # A value may also be fixed along a named line inside the domain.
            facets = np.setdiff1d(named[each.part], joined)
            facets = facets if each.kind == "value" else np.intersect1d(facets, outer)
        if not domain.comm.allreduce(len(facets)):
            raise InputError(
                f"The boundary {each.part!r} is periodic, or lies inside the domain."
                if each.part
                else f"{domain.description} has no boundary left for a condition on all of it: "
                "it is closed or periodic, or every part has a condition of its own."
            )
        placed.append(facets.astype(np.int32))
    return placed
