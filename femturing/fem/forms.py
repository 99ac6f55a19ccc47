"""The UFL weak form of a model, which defines the discrete problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.domain import load_domain
from femturing.domain.loading import Source
from femturing.fem.boundaries import Boundaries
from femturing.fem.habitat import habitat_values
from femturing.fem.space import Space
from femturing.fem.translate import to_ufl
from femturing.model import (
    COORDINATES,
    TIME,
    Model,
    ModelSource,
    Needs,
    NormalForm,
    diffusive_part,
    load_model,
    normal_form,
    symbol,
)
from femturing.theory.wellposed import check_constant_diffusion

HANDLES = Needs.DRIFT | Needs.ANISOTROPY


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
    equations = normal_form(model, model.parameters.keys() - model.habitat.keys())
    check_constant_diffusion(diffusive_part(model))
    space = Space(load_domain(domain, mesh_size=mesh_size, comm=comm), degree)
    boundaries = Boundaries(space, len(model.species))
    form = build_weak_form(model, equations, boundaries, habitat_values(model, space))
    constants = {name: each for name, each in form.parameters.items() if name not in model.habitat}
    return replace(form, parameters=constants)


def build_weak_form(
    model: Model,
    form: NormalForm,
    boundaries: Boundaries,
    habitat: Mapping[str, NDArray[np.float64]],
) -> WeakForm:
    """With the inflows through the boundary. Fixed values are left to the caller."""
    form.require(HANDLES, "The weak form")
    nodes = boundaries.space
    mesh, space = nodes.domain.mesh, nodes.blocked(len(form.species))
    state, test = fem.Function(space, name="state"), ufl.TestFunction(space)
    time = fem.Constant(mesh, 0.0)
    parameters = {
        name: fem.Constant(mesh, float(value)) for name, value in model.parameters.items()
    }
    absent = [ufl.as_ufl(0.0)] * (3 - mesh.geometry.dim)
    position = [*ufl.SpatialCoordinate(mesh), *absent]
    gradients = [each for u in state for each in (*ufl.grad(u), *absent)]
    symbols: dict[Any, Any] = {
        **{symbol(name): constant for name, constant in parameters.items()},
        **{species: state[i] for i, species in enumerate(form.species)},
        **dict(zip(COORDINATES, position, strict=True)),
        **dict(zip(form.gradients, gradients, strict=True)),
        **{symbol(name): nodes.function(values, name) for name, values in habitat.items()},
        TIME: time,
    }
    pointwise, integrated = mass_measure(nodes), stiffness_measure(nodes)

    # UFL drops terms that are literally zero, and with them a form's arguments.
    zero = fem.Constant(mesh, 0.0)
    rate = zero * ufl.inner(state, test) * pointwise
    for i, balance in enumerate(form.balances):
        rate += to_ufl(balance.source, symbols) * test[i] * pointwise
        for axis, flux in enumerate(balance.flux[: mesh.geometry.dim]):
            rate += to_ufl(flux, symbols) * test[i].dx(axis) * integrated
        if balance.potential.has(*form.species, *COORDINATES, *map(symbol, habitat)):
            potential = to_ufl(balance.potential, symbols) + zero * state[i]
            rate -= ufl.inner(ufl.grad(potential), ufl.grad(test[i])) * integrated
    if inflows := [k for k, each in enumerate(boundaries.conditions) if each.kind == "inflow"]:
        surface = boundaries.measure([boundaries.facets[k] for k in inflows])
        for part, each in enumerate(boundaries.conditions[k] for k in inflows):
            rate += (to_ufl(each.formula, symbols) + zero) * test[each.species] * surface(part)

    mass = ufl.inner(ufl.TrialFunction(space), test) * pointwise
    return WeakForm(space, state, time, parameters, mass, rate, ufl.derivative(rate, state))


def mass_measure(space: Space) -> ufl.Measure:
    return ufl.dx(space.domain.mesh, metadata=space.element.mass_rule())


def stiffness_measure(space: Space) -> ufl.Measure:
    return ufl.dx(space.domain.mesh, metadata=space.element.stiffness_rule())
