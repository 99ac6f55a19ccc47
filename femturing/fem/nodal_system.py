"""The fast system for lumped elements: the C source of a model's kernels, and their caller."""

import ctypes
import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
import sympy
from petsc4py import PETSc
from sympy.printing.c import C99CodePrinter

from femturing.fem import system
from femturing.fem.compiler import load_library
from femturing.fem.laplacian import CHUNK, EdgeStiffness, Halo
from femturing.fem.space import Space
from femturing.model import COORDINATES, TIME, Model, Needs, NormalForm, derivative, symbol
from femturing.model.conditions import Condition

HANDLES = Needs.NOTHING
LANES = 8  # rows of the stiffness that are multiplied together

_AT_NODE = "const double *u, const double *p, const double *s"
_FROZEN = "const double *c, const double *p, const double *v"


@dataclass(frozen=True)
class Kernels:
    source: str
    operands: int
    coefficients: int
    """How many numbers a linearisation stores per node for the transport."""
    uses_position: bool
    """A node's site data is its position if so, then its habitat, then its boundary weights."""


@functools.lru_cache(maxsize=32)
def generate_kernels(
    form: NormalForm,
    nonnegative: tuple[bool, ...],
    habitat: tuple[sympy.Symbol, ...],
    conditions: tuple[Condition, ...],
) -> Kernels:
    """`p` holds the parameters, the time and the relaxation rate. No user's name enters the C."""
    form.require(HANDLES, "Nodal assembly")
    species, operands = form.species, split_transport(form, habitat)
    placed = form.depends_on_space or any(c.formula.has(*COORDINATES) for c in conditions)
    shares = [sympy.Dummy(real=True) for _ in conditions]
    site = (*(COORDINATES if placed else ()), *habitat, *shares)
    mass, relaxation = sympy.Dummy(), sympy.Dummy()
    stiff = [sympy.Dummy() for _ in operands.values]
    given = [sympy.Dummy() for _ in range(max(len(species), len(stiff)))]
    stored: dict[sympy.Expr, sympy.Symbol] = {}

    def frozen(expression: sympy.Expr) -> sympy.Expr:
        varies = expression.has(*species, *site)
        return stored.setdefault(expression, sympy.Dummy()) if varies else expression

    rates = [
        mass * reaction - _dot(weights, stiff)
        for reaction, weights in zip(form.sources, operands.weights, strict=True)
    ]
    weights = [list(row) for row in operands.weights]
    for each, share in sorted(zip(conditions, shares, strict=True), key=lambda c: c[0].kind):
        i, formula = each.species, each.formula
        if each.kind == "inflow":
            rates[i] += _where(share, share * formula, sympy.S.Zero)
        else:
            held = mass * (derivative(formula, TIME) - relaxation * (species[i] - formula))
            rates[i] = _where(share, held, rates[i])
            weights[i] = [weight * (1 - share) for weight in weights[i]]
    jacobian = [derivative(rate, each) for rate in rates for each in species]
    to_operands = [
        _dot([frozen(derivative(value, each)) for each in species], given)
        for value in operands.values
    ]
    from_operands = [_dot([frozen(weight) for weight in row], given) for row in weights]

    arrays = {
        "u": species,
        "p": (*form.parameters, TIME, relaxation),
        "s": site,
        "k": stiff,
        "v": given,
        "c": stored.values(),
    }
    names = {each: f"{name}[{i}]" for name, row in arrays.items() for i, each in enumerate(row)}
    function = functools.partial(_function, names | {mass: "m"})
    with_stiffness = f"{_AT_NODE}, double m, const double *k"
    # A node's operands fill one SIMD register, whose width is a power of two.
    width = 1 << (len(stiff) - 1).bit_length()
    padding = [sympy.S.Zero] * (width - len(stiff))
    parts = [
        "#include <math.h>",
        "#define INLINE static inline __attribute__((always_inline))",
        f"enum {{ LANES = {LANES}, CHUNK = {CHUNK}, TIME = {len(form.parameters)} }};",
        f"enum {{ SPECIES = {len(species)}, OPERANDS = {width}, SITE = {len(site)},",
        f"       PARAMETERS = {len(form.parameters) + 2}, COEFFICIENTS = {len(stored)} }};",
        f"static const double TINY = {system.TINY_DENSITY}, TINIER = {system.TINIER_DENSITY};",
        f"static const double VANISHING = {system.VANISHING};",
        f"static const int NONNEGATIVE[] = {{{', '.join(str(int(n)) for n in nonnegative)}}};",
        function("operand_values", _AT_NODE, [*operands.values, *padding]),
        function("node_rhs", with_stiffness, rates),
        function("node_jacobian", with_stiffness, jacobian),
        function("transport_coefficients", _AT_NODE, list(stored)),
        function("to_operands", _FROZEN, [*to_operands, *padding]),
        function("from_operands", _FROZEN, from_operands),
        resources.files(__package__).joinpath("nodal.c").read_text(),
    ]
    return Kernels("\n".join(parts), width, len(stored), placed)


@dataclass(frozen=True)
class Operands:
    """Transport as Laplacians of pointwise functions: the sum of weights[i][c] Δ values[c]."""

    values: tuple[sympy.Expr, ...]
    weights: tuple[tuple[sympy.Expr, ...], ...]
    """A row for each species, a column for each operand."""


def split_transport(form: NormalForm, habitat: Sequence[sympy.Symbol]) -> Operands:
    """A Kirchhoff-type transform. A potential is one operand, and takes in constant diffusion.

    A coefficient that varies uses div(D grad u) = (Δ(D u) + D Δu - u ΔD)/2. With a graph Laplacian
    this averages D over each edge, so it conserves mass exactly.
    """
    count, local = len(form.species), (*form.species, *COORDINATES, *habitat)
    columns: dict[sympy.Expr, list[sympy.Expr]] = {}

    def add(row: int, weight: sympy.Expr, value: sympy.Expr) -> None:
        columns.setdefault(value, [sympy.S.Zero] * count)[row] += weight

    for i, balance in enumerate(form.balances):
        potential = balance.potential
        for species, coefficient in zip(form.species, form.diffusion[i], strict=True):
            constant, varying = coefficient.as_independent(*local, as_Add=True)
            potential += (constant + varying / 2) * species
            if varying != 0:
                factor, shape = varying.as_independent(*local, as_Add=False)
                add(i, varying / 2, species)
                add(i, -factor * species / 2, shape)
        if potential != 0:
            add(i, sympy.S.One, potential)
    if not columns:
        add(0, sympy.S.Zero, sympy.S.Zero)  # C has no empty arrays
    return Operands(tuple(columns), tuple(zip(*columns.values(), strict=True)))


def _where(share: sympy.Symbol, there: sympy.Expr, elsewhere: sympy.Expr) -> sympy.Expr:
    # Not a product: a boundary's formula may have no value inside the domain.
    return sympy.Piecewise((there, share > 0), (elsewhere, True), evaluate=False)


def _dot(left: Sequence[sympy.Expr], right: Sequence[sympy.Expr]) -> sympy.Expr:
    return sympy.Add(*(a * b for a, b in zip(left, right, strict=False)))


def _function(
    names: dict[sympy.Symbol, str], name: str, arguments: str, results: Sequence[sympy.Expr]
) -> str:
    # Renaming first makes the text, and so the cache key, the same in every process.
    renamed = {old: sympy.Symbol(new, real=True) for old, new in names.items()}
    expressions = [result.xreplace(renamed) for result in results]
    shared, reduced = sympy.cse(expressions, sympy.numbered_symbols("e", real=True), order="none")
    text = _Printer({"order": "none"}).doprint
    lines = [f"const double {each} = {text(value)};" for each, value in shared]
    lines += [f"out[{i}] = {text(value)};" for i, value in enumerate(reduced)]
    body = "".join(f"  {line}\n" for line in lines)
    return f"INLINE void {name}({arguments}, double *out) {{\n{body}}}"


class _Printer(C99CodePrinter):
    def _print_Integer(self, number: Any) -> str:
        return repr(float(number))

    _print_Rational = _print_Half = _print_NumberSymbol = _print_Integer

    def _print_Pow(self, power: Any) -> str:
        if not power.exp.is_Integer or abs(power.exp) > 8:
            return str(super()._print_Pow(power))
        product = "*".join([f"({self._print(power.base)})"] * abs(int(power.exp)))
        return f"({product})" if power.exp > 0 else f"(1.0/({product}))"

    def _print_cot(self, cot: Any) -> str:
        return f"(1.0/tan({self._print(cot.args[0])}))"


SCALED_BOUND = 2.05  # Gershgorin's bound for the operator over its diagonal is 2
# The arguments of each function in nodal.c after its first: pointers, then numbers.
_SIGNATURES = {
    "operands": (2, 0),
    "rhs": (3, 0),
    "linearise": (2, 1),
    "stage": (6, 6),
    "entries": (2, 0),
    "perturbed_operands": (2, 0),
    "product": (3, 0),
    "defect": (4, 0),
    "first_sweep": (4, 1),
    "sweep": (5, 2),
}


class NodalSystem(system.System):
    name, handles = "Nodal assembly", HANDLES

    def __init__(
        self, model: Model, space: Space, varying: Collection[str], conditions: Sequence[Condition]
    ) -> None:
        super().__init__(model, space, varying, conditions)
        form, habitat = self.form, tuple(map(symbol, self.habitat))
        kernels = generate_kernels(form, tuple(self.nonnegative), habitat, tuple(conditions))
        self._c = load_library(kernels.source, self.comm)
        for name, (pointers, numbers) in _SIGNATURES.items():
            function = getattr(self._c, name)
            function.argtypes = [ctypes.c_void_p] * (pointers + 1) + [ctypes.c_double] * numbers
            function.restype = ctypes.c_double if name == "linearise" else None

        self.graph = graph = EdgeStiffness(space)
        self._places = {name: form.parameters.index(symbol(name)) for name in model.parameters}
        self._parameters = np.zeros(len(self._places) + 2)
        for name, value in model.parameters.items():
            self.set_parameter(name, value)
        self._operands = Halo(graph, kernels.operands)
        self._next_operands = Halo(graph, kernels.operands)
        self._coefficients = Halo(graph, kernels.coefficients)
        self._change = system.aligned_zeros(*self.shape)
        self._masses = np.repeat(graph.mass, self.shape[1]).reshape(self.shape)
        self._matrix: PETSc.Mat | None = None
        self._stiffness = 0.0

        # In the order of the struct Nodes, whose members are all eight bytes wide.
        blocks = (graph.count + CHUNK) * self.shape[1] ** 2
        position = space.points.T if kernels.uses_position else ()
        site = [*position, *self.habitat.values(), *self.boundaries.weights]
        self._arrays = (
            *graph.interleaved(LANES),
            graph.mass,
            np.bincount(graph.rows(), np.maximum(graph.weights, 0), graph.count).astype(np.float64),
            np.ascontiguousarray(np.transpose(site), dtype=np.float64),
            self._parameters,
            np.zeros_like(self._parameters),
            self._coefficients.array,
            system.aligned_zeros(blocks),
            system.aligned_zeros(blocks),
        )
        members = [graph.count, *(array.ctypes.data for array in self._arrays)]
        self._nodes = (ctypes.c_uint64 * len(members))(*members)

    def rhs(self, t: float, state: system.State, out: system.State) -> None:
        self._load(t, state)
        self.cost += 1
        self._c.rhs(self._nodes, self._at(state), self._operands.address, self._at(out))

    @property
    def mass_diagonal(self) -> system.State:
        return self._masses

    def mass_times(self, values: system.State) -> system.State:
        return self._masses * values

    def mass_matrix(self) -> PETSc.Mat:
        diagonal = self.vector()
        self.view(diagonal)[:] = self._masses
        sizes = diagonal.getSizes()
        mass = PETSc.Mat().createAIJ((sizes, sizes), self.shape[1], nnz=(1, 0), comm=self.comm)
        mass.setDiagonal(diagonal)
        mass.assemble()
        diagonal.destroy()
        return mass

    def linearise(self, t: float, state: system.State, shift: float) -> None:
        self._load(t, state)
        self.shift = shift
        self.cost += 3
        self._stiffness = self._c.linearise(
            self._nodes, self._at(state), self._operands.address, shift
        )

    def apply(self, values: system.State, out: system.State) -> None:
        self._load_perturbation(values)
        self.cost += 1
        self._c.product(self._nodes, self._at(values), self._operands.address, self._at(out))

    def stiffness(self) -> float:
        """The typical rate at which transport evens out neighbouring nodes, as last linearised."""
        return float(self.reduce(np.array([self._stiffness]))[0]) / self.measure

    def smooth(
        self, b: system.State, x: system.State, sweeps: int, lowest: float, *, from_zero: bool
    ) -> None:
        """Block Jacobi sweeps on A x = b, for scaled eigenvalues from `lowest` to `SCALED_BOUND`.

        They have Chebyshev acceleration (Saad 2003, Iterative Methods for Sparse Linear Systems,
        algorithm 12.1).
        """
        centre, radius = (SCALED_BOUND + lowest) / 2, (SCALED_BOUND - lowest) / 2
        arrays = (self._nodes, self._at(b), self._at(x), self._at(self._change))
        self.cost += sweeps
        momentum, gain, ratio = 0.0, 1 / centre, radius / centre
        for sweep in range(sweeps):
            now, following = self._operands, self._next_operands
            if sweep == 0 and from_zero:
                self._c.first_sweep(*arrays, following.address, gain)
            else:
                if sweep == 0:
                    self._load_perturbation(x)
                else:
                    now.update()
                self._c.sweep(*arrays, now.address, following.address, momentum, gain)
            self._operands, self._next_operands = following, now
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            momentum, gain = previous * ratio, 2 * ratio / radius

    def defect(self, b: system.State, x: system.State, out: system.State) -> None:
        """Store b - A x, for the x that `smooth` has just left."""
        self.cost += 1
        self._operands.update()
        self._c.defect(self._nodes, self._at(b), self._at(x), self._operands.address, self._at(out))

    def stages(
        self, base: system.State, du_dt: system.State, coefficients: Sequence[system.Stage]
    ) -> system.State:
        older, current = system.aligned_zeros(*self.shape), system.aligned_zeros(*self.shape)
        older[:] = current[:] = base
        self._load(coefficients[0].t, base)
        self.cost += len(coefficients)
        moving, fixed = (self._at(current), self._at(older)), (self._at(base), self._at(du_dt))
        for t, *numbers in coefficients:
            self._parameters[-2] = t
            now, following = self._operands, self._next_operands
            self._c.stage(self._nodes, *moving, *fixed, now.address, following.address, *numbers)
            following.update()
            self._operands, self._next_operands = following, now
            older, current, moving = current, older, moving[::-1]
        return current

    def matrix(self) -> PETSc.Mat:
        count, species = self.shape
        if self._matrix is None:
            starts, columns = self.graph.block_pattern(species)
            rows = np.arange(count * species, dtype=PETSc.IntType) + self.graph.first * species
            sizes = (count * species, self.size)
            self._matrix = PETSc.Mat().create(self.comm)
            self._matrix.setSizes((sizes, sizes), species)
            self._matrix.setType(PETSc.Mat.Type.AIJ)
            self._matrix.setPreallocationCOO(np.repeat(rows, np.diff(starts)), columns)
        values = np.empty((len(self.graph.weights) + count) * species**2)
        self._coefficients.update()
        self._c.entries(self._nodes, self.graph.starts.ctypes.data, values.ctypes.data)
        self._matrix.setValuesCOO(values)
        return self._matrix

    def set_parameter(self, name: str, value: float) -> None:
        super().set_parameter(name, value)
        self._parameters[self._places[name]] = value

    def close(self) -> None:
        for halo in (self._operands, self._next_operands, self._coefficients):
            halo.close()
        if self._matrix is not None:
            self._matrix.destroy()

    def _load(self, t: float, state: system.State) -> None:
        self._parameters[-2:] = t, self._relaxation_rate(t, state)
        self._c.operands(self._nodes, self._at(state), self._operands.address)
        self._operands.update()

    def _load_perturbation(self, values: system.State) -> None:
        self._c.perturbed_operands(self._nodes, self._at(values), self._operands.address)
        self._operands.update()

    def _at(self, values: system.State) -> int:
        """The address of a state, checked because C would trust it."""
        assert values.shape == self.shape and values.dtype == np.float64
        assert values.flags.c_contiguous
        return int(values.ctypes.data)
