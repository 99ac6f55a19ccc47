"""The UFL weak form of a model, which defines the discrete problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.domain import load_domain
from femturing.domain.loading import Source
from femturing.fem.boundaries import Boundaries
from femturing.fem.habitat import habitat_values
from femturing.fem.space import Space
from femturing.fem.translate import to_ufl
from femturing.model import COORDINATES, TIME, Equations, Model, ModelSource, load_model, symbol
from femturing.theory.wellposed import check_constant_diffusion


@dataclass(frozen=True)
class WeakForm:
    """The problem mass(du/dt, v) = rate(u; v) for all v, with zero flux on the boundary."""

    space: fem.FunctionSpace
    """One component for each species, in the model's order."""
    state: fem.Function
    """The densities that `rate` and `jacobian` are taken at. They start at zero."""
    time: fem.Constant
    parameters: dict[str, fem.Constant]
    """Those that are no habitat. Setting a `value` compiles nothing again."""
    mass: ufl.Form
    rate: ufl.Form
    jacobian: ufl.Form
    """The derivative of `rate` with respect to `state`."""


def weak_form(
    model: ModelSource,
    domain: Source,
    *,
    mesh_size: float | None = None,
    degree: int = 1,
    comm: MPI.Comm | None = None,
) -> WeakForm:
    """The model's weak form on Lagrange elements, for use in any FEniCSx solver. Collective.

    At degree 1 the mass and the reactions are integrated at the vertices (lumped).
    """
    model = load_model(model)
    check_constant_diffusion(model)
    space = Space(load_domain(domain, mesh_size=mesh_size, comm=comm), degree)
    boundaries = Boundaries(space, len(model.species))
    form = build_weak_form(model, model.equations, boundaries, habitat_values(model, space))
    constants = {name: each for name, each in form.parameters.items() if name not in model.habitat}
    return replace(form, parameters=constants)


def build_weak_form(
    model: Model,
    equations: Equations,
    boundaries: Boundaries,
    habitat: Mapping[str, NDArray[np.float64]],
) -> WeakForm:
    """With the inflows through the boundary. Fixed values are left to the caller."""
    count, nodes = len(model.species), boundaries.space
    mesh, degree, space = nodes.domain.mesh, nodes.degree, nodes.blocked(count)
    state, test = fem.Function(space, name="state"), ufl.TestFunction(space)
    time = fem.Constant(mesh, 0.0)
    parameters = {
        name: fem.Constant(mesh, float(value)) for name, value in model.parameters.items()
    }
    position = [*ufl.SpatialCoordinate(mesh), ufl.as_ufl(0.0), ufl.as_ufl(0.0)]
    symbols: dict[Any, Any] = {
        **{symbol(name): constant for name, constant in parameters.items()},
        **{species: state[i] for i, species in enumerate(equations.species)},
        **dict(zip(COORDINATES, position, strict=False)),
        **{symbol(name): nodes.function(values, name) for name, values in habitat.items()},
        TIME: time,
    }
    pointwise, integrated = pointwise_measure(mesh, degree), transport_measure(mesh, degree)

    # UFL drops terms that are literally zero, and with them a form's arguments.
    zero = fem.Constant(mesh, 0.0)
    rate = zero * ufl.inner(state, test) * pointwise
    for i in range(count):
        rate += to_ufl(equations.reaction[i], symbols) * test[i] * pointwise
        fluxes = [
            to_ufl(coefficient, symbols) * ufl.grad(state[j])
            for j, coefficient in enumerate(equations.diffusion[i])
            if coefficient != 0
        ]
        if equations.potential[i].has(*equations.species, *COORDINATES, *map(symbol, habitat)):
            fluxes.append(ufl.grad(to_ufl(equations.potential[i], symbols) + zero * state[i]))
        for flux in fluxes:
            rate -= ufl.inner(flux, ufl.grad(test[i])) * integrated
    if inflows := [k for k, each in enumerate(boundaries.conditions) if each.kind == "inflow"]:
        surface = boundaries.measure([boundaries.facets[k] for k in inflows], lumped=degree == 1)
        for part, each in enumerate(boundaries.conditions[k] for k in inflows):
            rate += (to_ufl(each.formula, symbols) + zero) * test[each.species] * surface(part)

    mass = ufl.inner(ufl.TrialFunction(space), test) * pointwise
    return WeakForm(space, state, time, parameters, mass, rate, ufl.derivative(rate, state))


def pointwise_measure(mesh: Mesh, degree: int) -> ufl.Measure:
    """The measure of the mass and the reactions. Lumping keeps densities positive."""
    if degree == 1:
        return ufl.dx(mesh, metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    return transport_measure(mesh, degree)


def transport_measure(mesh: Mesh, degree: int) -> ufl.Measure:
    # UFL's own estimate explodes on rational functions; this is enough for the optimal order.
    return ufl.dx(mesh, metadata={"quadrature_degree": 2 * degree})
