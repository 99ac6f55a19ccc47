"""The C source of a model's pointwise functions, which nodal.c calls."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import sympy
from sympy.printing.c import C99CodePrinter

from femturing.fem.coefficients import where_positive
from femturing.fem.system import TINIER_DENSITY, TINY_DENSITY, VANISHING
from femturing.fem.transport import Operands, on_edge
from femturing.model import COORDINATES, TIME, Needs, NormalForm, derivative
from femturing.model.conditions import Condition

HANDLES = Needs.NOTHING
LANES = 8  # rows of the stiffness that are multiplied together
CHUNK = 64  # nodes

_AT_NODE = "const double *u, const double *p, const double *s"
_ON_EDGE = "const double *a, const double *b, const double *p, const double *w"
_FROZEN = "const double *c, const double *p, const double *v"


@dataclass(frozen=True)
class Kernels:
    source: str
    operands: int
    factors: tuple[sympy.Expr, ...]
    """That of each operand's edge weights. Just 1 if all share the plain stiffness."""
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
    factors: tuple[sympy.Symbol, ...],
    limited: tuple[int, ...],
    boundary_masses: tuple[tuple[int, sympy.Symbol], ...],
) -> Kernels:
    """`p` holds the parameters, the time and the relaxation rate. No user's name enters the C.

    `boundary_masses` name the edge weights of the inflows that are not lumped, by condition.
    """
    form.require(HANDLES, "Nodal assembly")
    species = form.species
    placed = form.depends_on_space or any(c.formula.has(*COORDINATES) for c in conditions)
    shares = [sympy.Dummy(real=True) for _ in conditions]
    # A mass matrix is its lumped self, plus a graph Laplacian that has its other entries.
    inflows = [
        (
            each.species,
            sympy.S.NegativeOne,
            name,
            where_positive(shares[k], each.formula, sympy.S.Zero),
        )
        for k, name in boundary_masses
        for each in [conditions[k]]
    ]
    operands = Operands(form, habitat, factors, limited, inflows)
    site = (*(COORDINATES if placed else ()), *habitat, *shares)
    mass, relaxation = sympy.Dummy(), sympy.Dummy()
    # A node's operands fill one SIMD register, whose width is a power of two.
    width = 1 << (len(operands.values) - 1).bit_length()
    padding = [sympy.S.Zero] * (width - len(operands.values))
    # After the operands' rows of the stiffness come the limiter's changes to the outflows.
    stiff = [sympy.Dummy() for _ in range(width + len(limited))]
    weights = [
        [*row, *padding, *(sympy.Integer(int(i == each)) for each in limited)]
        for i, row in enumerate(operands.weights)
    ]
    given = [sympy.Dummy() for _ in range(max(len(species), len(stiff)))]
    stored: dict[sympy.Expr, sympy.Symbol] = {}

    def frozen(expression: sympy.Expr) -> sympy.Expr:
        varies = expression.has(*species, *site)
        return stored.setdefault(expression, sympy.Dummy()) if varies else expression

    rates = [
        mass * reaction - _dot(row, stiff)
        for reaction, row in zip(form.sources, weights, strict=True)
    ]
    for each, share in sorted(zip(conditions, shares, strict=True), key=lambda c: c[0].kind):
        i, formula = each.species, each.formula
        if each.kind == "inflow":
            rates[i] += where_positive(share, share * formula, sympy.S.Zero)
        else:
            held = mass * (derivative(formula, TIME) - relaxation * (species[i] - formula))
            rates[i] = where_positive(share, held, rates[i])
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
    weighted = (
        (*operands.factors, *[sympy.S.One] * len(padding)) if factors or inflows else (sympy.S.One,)
    )
    ends = [on_edge(end, c) for end in "ab" for c in range(width)]
    slopes = [derivative(pull, each) for pull in operands.pulls for each in ends]
    parts = [
        "#include <math.h>",
        "#define INLINE static inline __attribute__((always_inline))",
        f"#define WEIGHTS {len(weighted)}",
        f"#define LIMITED {len(limited)}",
        f"static const int DENSITY[] = {{{', '.join(map(str, operands.densities or [0]))}}};",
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
        function("edge_pulls", _ON_EDGE, operands.pulls),
        function("edge_slopes", _ON_EDGE, slopes),
        resources.files(__package__).joinpath("nodal.c").read_text(),
    ]
    return Kernels("\n".join(parts), width, weighted, len(stored), placed)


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
