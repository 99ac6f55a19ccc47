"""A high-order function at evenly spaced points in each cell, for pictures and pattern measures.

Its own nodes are too few and too uneven for straight lines between them to show its shape.
"""

from typing import Any

import basix
import numpy as np
from dolfinx import fem

from femturing.core.arrays import Floats, LinearSubmesh, split_reference_cell
from femturing.core.parallel import on_root
from femturing.domain import Domain, cell_ids_of, root_mesh_data
from femturing.domain.cells import in_space
from femturing.domain.curved import shared_nodes
from femturing.fem.space import Space

FOR_PICTURES, FOR_MEASURES = 5, 2  # samples from one node to the next
MOST_SAMPLES = 20_000  # times that density, unless the nodes are more


class Sampling:
    """Stands in for a space's `submesh` and `gather`, and at degree 1 is the same. Collective."""

    def __init__(self, space: Space, density: int = FOR_PICTURES) -> None:
        self._space = space
        self._lattice = None if space.degree == 1 else Lattice(space.domain, space.degree, density)

    @property
    def density(self) -> float:
        """The samples from one node to the next. A large mesh gets fewer than were asked for."""
        return 1 if self._lattice is None else self._lattice.density

    def submesh(self) -> LinearSubmesh | None:
        """Linear simplices over the samples on rank 0; None elsewhere. Collective."""
        return self._space.submesh() if self._lattice is None else self._lattice.submesh

    def gather(self, values: Floats) -> Floats | None:
        """A row for each sample on rank 0, from a row for each owned node. Collective."""
        space = self._space
        if self._lattice is None:
            return space.gather(values)
        by_cell = space.with_ghosts(values)[space.cell_nodes]
        return self._lattice.gather(by_cell, space.element.basix().basix_element)


class Lattice:
    """Every cell cut evenly, with `density` parts to an edge for each degree. Collective."""

    def __init__(self, domain: Domain, degree: int, density: int) -> None:
        affordable = int((density * MOST_SAMPLES / domain.cells) ** (1 / domain.dim))
        parts = max(degree, min(density * degree, affordable))
        self.density = parts / degree
        self._domain = domain
        even = basix.LatticeType.equispaced
        self._places = np.asarray(basix.create_lattice(domain.mesh.basix_cell(), parts, even, True))

        def cut() -> LinearSubmesh:
            self._samples, points = shared_nodes(root_mesh_data(domain), self._places, parts)
            simplices = self._samples[:, split_reference_cell(self._places, parts)]
            return LinearSubmesh(in_space(points), simplices.reshape(-1, domain.dim + 1))

        self.submesh = on_root(domain.comm, cut)

    def gather(self, by_cell: Floats, element: Any) -> Floats | None:
        """The samples on rank 0, from the values at a Basix element's nodes in each own cell."""
        domain = self._domain
        shares = domain.comm.gather((cell_ids_of(domain)[: len(by_cell)], by_cell))
        if shares is None or self.submesh is None:
            return None
        cells, nodal = map(np.concatenate, zip(*shares, strict=True))
        nodal = nodal[np.argsort(cells)]
        table = element.tabulate(0, self._places)[0, :, :, 0]
        values = np.empty((len(self.submesh.points), *nodal.shape[2:]), nodal.dtype)
        with np.errstate(invalid="ignore", over="ignore"):  # a run may have blown up
            values[self._samples.T] = np.tensordot(table, nodal, (1, 1))
        return values

    def gather_function(self, function: fem.Function) -> Floats | None:
        """The samples of a scalar function of any element on rank 0. Collective."""
        mesh = self._domain.mesh
        degree = function.function_space.element.basix_element.embedded_superdegree
        space = fem.functionspace(mesh, ("Lagrange", degree))
        copy = fem.Function(space)
        copy.interpolate(function)
        copy.x.scatter_forward()
        own = space.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
        return self.gather(np.asarray(copy.x.array[own]), space.element.basix_element)
