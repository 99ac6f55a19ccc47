"""The UFL weak form of a model, which defines the discrete problem."""

from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from femturing.domain import Domain
from femturing.fem.translate import to_ufl
from femturing.model import COORDINATES, TIME, Equations, Model, symbol


@dataclass(frozen=True)
class WeakForm:
    """The problem mass(du/dt, v) = rate(u; v) for all v, with zero flux on the boundary."""

    space: fem.FunctionSpace
    """One component for each species, in the model's order."""
    state: fem.Function
    time: fem.Constant
    parameters: dict[str, fem.Constant]
    mass: ufl.Form
    rate: ufl.Form
    jacobian: ufl.Form
    """The derivative of `rate` with respect to `state`."""


def weak_form(model: Model, domain: Domain | Mesh, *, degree: int = 1) -> WeakForm:
    """The model's weak form on Lagrange elements, for use in any FEniCSx solver. Collective.

    At degree 1 the mass and the reactions are integrated at the vertices (lumped).
    """
    mesh = domain.mesh if isinstance(domain, Domain) else domain
    return build_weak_form(model, model.equations, mesh, degree)


def build_weak_form(model: Model, equations: Equations, mesh: Mesh, degree: int) -> WeakForm:
    count = len(model.species)
    space = fem.functionspace(mesh, ("Lagrange", degree, (count,)))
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
        if equations.potential[i].has(*equations.species, *COORDINATES):
            fluxes.append(ufl.grad(to_ufl(equations.potential[i], symbols) + zero * state[i]))
        for flux in fluxes:
            rate -= ufl.inner(flux, ufl.grad(test[i])) * integrated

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
