"""The C source of a model's pointwise functions, which nodal.c calls."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import sympy
from sympy.printing.c import C99CodePrinter

from femturing.fem.system import TINIER_DENSITY, TINY_DENSITY, VANISHING
from femturing.model import COORDINATES, TIME, Needs, NormalForm, derivative
from femturing.model.conditions import Condition

HANDLES = Needs.NOTHING
LANES = 8  # rows of the stiffness that are multiplied together
CHUNK = 64  # nodes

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
        f"static const double TINY = {TINY_DENSITY}, TINIER = {TINIER_DENSITY};",
        f"static const double VANISHING = {VANISHING};",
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
