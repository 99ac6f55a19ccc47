"""The Laplacian under a model's boundary conditions, linearised about a uniform state."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack

import numpy as np
import ufl
from dolfinx.fem import petsc
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femturing.core.errors import InputError
from femturing.fem.boundaries import Boundaries
from femturing.fem.compiler import compile_form
from femturing.fem.laplacian import mass_matrix, stiffness_matrix
from femturing.fem.space import Space
from femturing.model import COORDINATES, TIME, Model, derivative, evaluator, symbol
from femturing.model.conditions import Condition
from femturing.solvers.eigen.laplacian import Pencil
from femturing.solvers.eigen.pencil import restricted
from femturing.theory import Equilibrium

type Floats = NDArray[np.float64]

TOLERANCE = 1e-8


class Laplacian:
    """With the conditions of `species`, the first that has any. Every method is collective.

    An inflow g(u) becomes du/dn = -β u, with β = -g'(u) over the species' diffusion.
    """

    def __init__(
        self, model: Model, space: Space, conditions: Sequence[Condition], equilibrium: Equilibrium
    ) -> None:
        self.space = space
        self._boundaries = boundaries = Boundaries(space, len(model.species), conditions)
        first = min((each.species for each in conditions), default=0)
        self.species = model.species[first] if conditions else None
        self.free = ~boundaries.fixed[:, first]
        self.size: int = space.comm.allreduce(int(self.free.sum()))
        state, transport = np.array(list(equilibrium.state.values())), equilibrium.transport

        self.satisfied = True
        """Whether the uniform state meets every condition, at all times."""
        self._robin: list[tuple[NDArray[np.int32], Floats]] = []
        self.leak = np.zeros(space.owned)
        """β times each node's share of the boundary."""
        losses = np.zeros((space.owned, *transport.shape))
        for each, weights, facets in zip(
            conditions, boundaries.weights, boundaries.facets, strict=True
        ):
            value, slopes = _linearised(model, each, equilibrium.state, space.points)
            size = np.abs(slopes) @ np.abs(state)
            if each.kind == "value":
                value, size = value - state[each.species], size + abs(state[each.species])
            here = (weights != 0) & (each.kind == "value" or ~boundaries.fixed[:, each.species])
            met = np.abs(value) <= TOLERANCE * size + 1e-14 * np.abs(state).max()
            self.satisfied &= self._everywhere(met[here]) and not each.formula.has(TIME)
            losses[here, each.species] -= weights[here, None] * slopes[here]
            if each.species == first and not self._everywhere(slopes[here, first] == 0):
                with np.errstate(all="ignore"):
                    beta = -slopes[:, first] / transport[first, first]
                self._robin.append((facets, np.nan_to_num(beta, posinf=0, neginf=0)))
                self.leak[here] += weights[here] * beta[here]

        moving = transport.any(axis=1)
        with np.errstate(invalid="ignore"):
            wanted = self.leak[:, None, None] * transport
        self.alike = self._everywhere(
            boundaries.fixed[:, moving] != self.free[:, None]
        ) and self._everywhere(np.isclose(losses, wanted, TOLERANCE, 0)[self.free])
        """Whether all species that move have these modes."""
        shares = sum((np.abs(weights) for weights in boundaries.weights), np.zeros(space.owned))
        self.definite = self._everywhere(np.isfinite(self.leak) & (self.leak >= -1e-12 * shares))
        """Whether no k² can be negative."""

    @property
    def separates(self) -> bool:
        """Whether the linearisation's eigenvalues are exactly those of J - k² D."""
        return self.satisfied and self.alike

    @property
    def has_robin(self) -> bool:
        return bool(self._robin)

    def pencil(self, scale: float = 1.0) -> Pencil:
        """Its eigenvalues, over scale², are those of a copy of the domain `scale` times as wide."""
        if not self.definite:
            raise InputError(
                f"The inflow of {self.species} rises with its density, or it does not diffuse at "
                "this state, so the modes have no wavelengths. Use `stability`."
            )
        if not self.size:
            raise InputError("Every node of this mesh has a fixed value. Use a finer mesh.")
        with ExitStack() as stack:

            def owned(matrix: PETSc.Mat) -> PETSc.Mat:
                stack.callback(matrix.destroy)
                return matrix

            stiffness, mass = owned(stiffness_matrix(self.space)), owned(mass_matrix(self.space))
            for facets, beta in self._robin:
                stiffness.axpy(scale, owned(self._boundary_mass(facets, beta)))
            if self.size < self.space.unknowns:
                stiffness, mass = (owned(restricted(each, self.free)) for each in (stiffness, mass))
            return Pencil(stiffness, mass)

    def on_all_nodes(self, vectors: Floats) -> Floats:
        """A pencil's eigenvectors, with zeros at the fixed nodes. Not collective."""
        if self.free.all():
            return vectors
        whole = np.zeros((len(vectors), self.space.owned))
        whole[:, self.free] = vectors
        return whole

    def same_as(self, other: "Laplacian") -> bool:
        return self._everywhere(np.isclose(self.leak, other.leak, TOLERANCE, 0))

    def _boundary_mass(self, facets: NDArray[np.int32], beta: Floats) -> PETSc.Mat:
        space = self.space
        measure = self._boundaries.measure([facets], lumped=space.degree == 1)
        trial, test = ufl.TrialFunction(space.scalar), ufl.TestFunction(space.scalar)
        form = space.function(beta) * trial * test * measure(0)
        matrix = petsc.assemble_matrix(compile_form(form))
        matrix.assemble()
        return matrix

    def _everywhere(self, holds: NDArray[np.bool_]) -> bool:
        return bool(self.space.comm.allreduce(bool(holds.all()), MPI.LAND))


def uses_habitat(model: Model, conditions: Sequence[Condition]) -> bool:
    """`Laplacian` would see such a parameter's reference value, and not its field."""
    return any(each.formula.has(*map(symbol, model.habitat)) for each in conditions)


def _linearised(
    model: Model, condition: Condition, state: Mapping[str, float], points: Floats
) -> tuple[Floats, Floats]:
    """A formula at each point at time zero, and its derivatives, (points, species)."""
    species, formula = model.equations.species, condition.formula
    symbols = [*species, *map(symbol, model.parameters), *COORDINATES, TIME]
    evaluate = evaluator([formula, *(derivative(formula, each) for each in species)], symbols)
    with np.errstate(all="ignore"):
        rows = evaluate(*state.values(), *model.parameters.values(), *points.T, 0.0)
    return rows[0], rows[1:].T
