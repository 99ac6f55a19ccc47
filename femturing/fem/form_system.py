"""The UFL weak form, which defines the discrete problem, and the system assembled from it."""

import functools
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femturing.domain import load_domain
from femturing.domain.loading import Source
from femturing.fem.boundaries import Boundaries
from femturing.fem.compiler import compile_form
from femturing.fem.habitat import habitat_values
from femturing.fem.space import Space
from femturing.fem.system import TINIER_DENSITY, TINY_DENSITY, VANISHING, State, System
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
from femturing.model.conditions import Condition
from femturing.theory.kinetics import check_constant_diffusion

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


def _folded(pairwise: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *arguments: functools.reduce(pairwise, arguments)


_CIRCULAR = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")
_ALIKE = (*_CIRCULAR, "exp", "sinh", "cosh", "tanh", "erf", "sign")
_OPERATIONS: dict[type, Callable[..., Any]] = {
    sympy.Add: _folded(operator.add),
    sympy.Mul: _folded(operator.mul),
    sympy.Min: _folded(ufl.min_value),
    sympy.Max: _folded(ufl.max_value),
    sympy.And: _folded(ufl.And),
    sympy.Or: _folded(ufl.Or),
    sympy.Not: ufl.Not,
    sympy.Lt: ufl.lt,
    sympy.Le: ufl.le,
    sympy.Gt: ufl.gt,
    sympy.Ge: ufl.ge,
    sympy.Eq: ufl.eq,
    sympy.Ne: ufl.ne,
    sympy.Abs: abs,
    sympy.log: ufl.ln,
    sympy.cot: lambda angle: 1 / ufl.tan(angle),
    **{getattr(sympy, name): getattr(ufl, name) for name in _ALIKE},
}


def to_ufl(expression: sympy.Basic, symbols: Mapping[sympy.Symbol, Any]) -> Any:
    """Translate an expression, given the UFL meaning of each of its symbols."""

    def walk(node: Any) -> Any:
        if node.is_Symbol:
            return symbols[node]
        if isinstance(node, sympy.Expr) and node.is_number:
            return ufl.as_ufl(float(node))
        if node.is_Pow:
            return power(walk(node.base), node.exp)
        if isinstance(node, sympy.ITE):
            return walk(node.to_nnf())
        if isinstance(node, sympy.Piecewise):
            value = walk(node.args[-1].expr)
            for piece in reversed(node.args[:-1]):
                value = ufl.conditional(walk(piece.cond), walk(piece.expr), value)
            return value
        return _OPERATIONS[node.func](*map(walk, node.args))

    def power(base: Any, exponent: Any) -> Any:
        if not exponent.is_Integer or abs(exponent) > 8:
            return base ** walk(exponent)
        # FFCx would call pow(), which is slow.
        product = functools.reduce(operator.mul, [base] * abs(int(exponent)))
        return product if exponent > 0 else 1 / product

    return walk(expression)


class FormSystem(System):
    name, handles = "Assembly of the weak form", HANDLES
    rhs_cost = 100.0

    def __init__(
        self, model: Model, space: Space, varying: Collection[str], conditions: Sequence[Condition]
    ) -> None:
        super().__init__(model, space, varying, conditions)
        mesh = space.domain.mesh
        self._weak = form = build_weak_form(model, self.form, self.boundaries, self.habitat)
        self._shift = fem.Constant(mesh, 0.0)
        self._rate = compile_form(form.rate)
        self._operator = compile_form(self._shift * form.mass - form.jacobian)
        self._rates = fem.Function(form.space).x
        self._matrix = petsc.create_matrix(self._operator)
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._gram = petsc.assemble_matrix(compile_form(form.mass))
        self._gram.assemble()
        self._x, self._y = self.vector(), self.vector()
        self._gram.getDiagonal(self._y)
        self._diagonal = self.view(self._y, readonly=True).copy()
        self._mass = self._gram.copy()
        self._replace_fixed_rows(self._mass, 1.0)
        self._mass_solver: PETSc.KSP | None = None

    def rhs(self, t: float, state: State, out: State) -> None:
        self.cost += self.rhs_cost
        out[:] = self._assemble_rhs(t, state)
        undefined = ~np.isfinite(out)
        if self.comm.allreduce(int(undefined.sum())):
            empty = self._empty(state)
            near = self._assemble_rhs(t, np.where(empty, TINY_DENSITY, state)).copy()
            nearer = self._assemble_rhs(t, np.where(empty, TINIER_DENSITY, state))
            near[np.abs(nearer) < VANISHING * np.abs(near)] = 0
            out[undefined] = near[undefined]
        rate = self._relaxation_rate(t, state)
        for index, (values, dg_dt) in self._fixed_values.at(t, self.parameters | self.habitat):
            out[index] = self._diagonal[index] * (dg_dt - rate * (state[index] - values))

    @property
    def mass_diagonal(self) -> State:
        return self._diagonal

    def weigh(self, values: State) -> State:
        return self._multiply(self._gram, values).copy()

    def mass_times(self, values: State) -> State:
        return self._multiply(self._mass, values).copy()

    def divide_by_mass(self, values: State) -> State:
        if self.lumped:
            return super().divide_by_mass(values)
        if self._mass_solver is None:
            # Scaled by its diagonal, a mass matrix is well conditioned on any mesh.
            self._mass_solver = solver = PETSc.KSP().create(self.comm)
            solver.setOperators(self._mass)
            solver.setType(PETSc.KSP.Type.BCGS)
            solver.getPC().setType(PETSc.PC.Type.JACOBI)
            solver.setTolerances(rtol=1e-10, atol=0, max_it=200)
        self.view(self._x)[:] = values
        self._mass_solver.solve(self._x, self._y)
        self.cost += 10 * self._mass_solver.getIterationNumber()
        return self.view(self._y, readonly=True).copy()

    def mass_matrix(self) -> PETSc.Mat:
        return self._mass.copy()

    def linearise(self, t: float, state: State, shift: float) -> None:
        self.cost += 5 * self.rhs_cost
        self._shift.value = self.shift = shift
        self._assemble_operator(t, state)
        empty = self._empty(state)
        if self.comm.allreduce(int(empty.sum())) and not np.isfinite(self._matrix.norm()):
            self._assemble_operator(t, np.where(empty, TINY_DENSITY, state))
        self._replace_fixed_rows(self._matrix, shift + self._relaxation_rate(t, state))

    def apply(self, values: State, out: State) -> None:
        out[:] = self._multiply(self._matrix, values)

    def matrix(self) -> PETSc.Mat:
        return self._matrix

    def set_parameter(self, name: str, value: float) -> None:
        super().set_parameter(name, value)
        self._weak.parameters[name].value = value

    def close(self) -> None:
        for item in (self._matrix, self._mass, self._gram, self._x, self._y):
            item.destroy()
        if self._mass_solver is not None:
            self._mass_solver.destroy()

    def _empty(self, state: State) -> NDArray[np.bool_]:
        return np.asarray((state == 0) | (self.nonnegative & (state < TINY_DENSITY)))

    def _assemble_rhs(self, t: float, state: State) -> State:
        """In an array that the next call reuses."""
        self._load(t, state)
        self._rates.array[:] = 0
        fem.assemble_vector(self._rates.array, self._rate)
        self._rates.scatter_reverse(la.InsertMode.add)
        return np.asarray(self._rates.array[: state.size]).reshape(self.shape)

    def _assemble_operator(self, t: float, state: State) -> None:
        self._load(t, state)
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._operator)
        self._matrix.assemble()

    def _load(self, t: float, state: State) -> None:
        self._weak.time.value = t
        self._weak.state.x.array[: state.size] = state.ravel()
        self._weak.state.x.scatter_forward()

    def _replace_fixed_rows(self, matrix: PETSc.Mat, factor: float) -> None:
        """By this multiple of the mass's diagonal."""
        if self.boundaries.has_values:
            fixed = self.boundaries.fixed
            rows = np.flatnonzero(fixed) + matrix.getOwnershipRange()[0]
            matrix.zeroRows(rows.astype(PETSc.IntType), 1.0)
            self.view(self._x)[:] = np.where(fixed, factor * self._diagonal, 1.0)
            matrix.diagonalScale(self._x)

    def _multiply(self, matrix: PETSc.Mat, values: State) -> State:
        self.view(self._x)[:] = values
        matrix.mult(self._x, self._y)
        return self.view(self._y, readonly=True)
