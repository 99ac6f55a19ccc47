"""The formulas of boundary conditions, as numbers.

A Dirichlet value g is held by the equation u' = g' - r (u - g) at its nodes (Baumgarte 1972), so
the system stays an ordinary differential equation in all nodal values. The relaxation rate r is
that of the mesh's fastest diffusion, so its eigenvalues lie far from those that decide stability.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.core.parallel import collectively
from femturing.fem.boundaries import Boundaries
from femturing.model import (
    COORDINATES,
    TIME,
    Model,
    derivative,
    evaluator,
    normal_form,
    symbol,
)
from femturing.theory.linearisation import Linearisation

type Nodes = NDArray[np.intp]
type Parameters = Mapping[str, float | Floats]


class FixedValues:
    def __init__(self, model: Model, boundaries: Boundaries) -> None:
        self._points = boundaries.space.points
        symbols = [*map(symbol, model.parameters), *COORDINATES, TIME]
        self._parts = [
            (
                np.flatnonzero(marks),
                each.species,
                evaluator([each.formula, derivative(each.formula, TIME)], symbols),
            )
            for each, marks in zip(boundaries.conditions, boundaries.weights, strict=True)
            if each.kind == "value"
        ]

    def at(self, t: float, parameters: Parameters) -> Iterator[tuple[tuple[Nodes, int], Floats]]:
        """For each condition, an index into a state, and there the rows g and g'."""
        for nodes, species, formula in self._parts:
            yield (nodes, species), formula(*_at(nodes, parameters), *self._points[nodes].T, t)


def pull(model: Model, boundaries: Boundaries, t: float, typical: Floats) -> float:
    """That of diffusion between neighbouring nodes, plus that of the reactions."""
    domain = boundaries.space.domain
    centre = (*domain.bounds.mean(axis=0), t)
    linear = Linearisation(normal_form(model), typical, model.parameters, centre)
    transport, reaction = (
        np.nan_to_num(np.abs(matrix.diagonal()), posinf=0).max()
        for matrix in (linear.transport, linear.jacobian)
    )
    spacing = domain.mesh_size / boundaries.space.degree
    return float(2 * domain.dim * transport / spacing**2 + reaction) or 1.0


def exchange_rates(
    model: Model, boundaries: Boundaries, habitat: Parameters, typical: Floats
) -> Floats:
    """The Jacobian of the whole inflows, about a uniform state at time zero. Collective."""
    space, species = boundaries.space, [*map(symbol, model.species)]
    parameters = {**model.parameters, **habitat}
    symbols = [*species, *map(symbol, parameters), *COORDINATES, TIME]
    rates = np.zeros((len(species), len(species)))
    for each, weights in zip(boundaries.conditions, boundaries.weights, strict=True):
        if each.kind == "inflow" and len(nodes := np.flatnonzero(weights)):
            formula = evaluator([derivative(each.formula, other) for other in species], symbols)
            slopes = formula(*typical, *_at(nodes, parameters), *space.points[nodes].T, 0.0)
            rates[each.species] += np.nan_to_num(slopes, posinf=0, neginf=0) @ weights[nodes]
    space.comm.Allreduce(MPI.IN_PLACE, rates)
    return rates


def drained_species(
    model: Model, boundaries: Boundaries, parameters: Parameters
) -> NDArray[np.bool_]:
    """Those that a condition can take below zero, judged at sample times. Collective."""
    space, species = boundaries.space, [*map(symbol, model.species)]
    symbols = [*species, *map(symbol, parameters), *COORDINATES, TIME]
    times = np.append(0, np.geomspace(1e-3, 1e6, 50))[:, None]
    drained = np.zeros(len(species), dtype=bool)
    with collectively(space.comm):
        for each, weights in zip(boundaries.conditions, boundaries.weights, strict=True):
            nodes = np.flatnonzero(weights)
            state = np.where(np.arange(len(species)) == each.species, 0.0, 1.0)
            formula = evaluator([each.formula], symbols)
            values = formula(*state, *_at(nodes, parameters), *space.points[nodes].T, times)[0]
            if each.kind == "value" and not np.isfinite(values[0]).all():
                name = model.species[each.species]
                raise InputError(f"The fixed value of {name} is not finite all along its boundary.")
            drained[each.species] |= (values < -1e-12 * np.abs(values[0]).max(initial=1e-3)).any()
    space.comm.Allreduce(MPI.IN_PLACE, drained, MPI.LOR)
    return drained


def _at(nodes: Nodes, parameters: Parameters) -> list[float | Floats]:
    return [p[nodes] if isinstance(p, np.ndarray) else p for p in parameters.values()]
