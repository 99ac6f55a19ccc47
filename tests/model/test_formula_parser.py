import contextlib
import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from femturing.core.errors import InputError
from femturing.model import COORDINATES, TIME, Model, derivative, evaluator, parse_formula, symbol

MODEL = Model(["u", "v"], {"n": 2}, {"u": 0, "v": 0})
u, v, n = map(symbol, "uvn")
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def value(text, *point):
    return evaluator([parse_formula(MODEL, text)], [u, v])(*point)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    {
        "-u^2": -9,
        "2^u^2": 512,
        "2**-u*v": 0.25,
        "u/v/2": 0.75,
        "u - v - 1": 0,
        "u*-v": -6,
        "[u + 1]*(v - .5e1)": -12,
        "v·u − u²×v⁻¹": 1.5,
        "−u²\u00a0÷ 10⁻¹": -90,
        "(12*u)^0.987654321": 36**0.987654321,
        "exp(0.987654321*log(12))": 12**0.987654321,
        "ln(u) + log10(1000) + log(v)": math.log(6) + 3,
        "atan2(u, -v) + erf(v) + cos(π)": math.atan2(3, -2) + math.erf(2) - 1,
        "tan(u + pi/2)": math.tan(3 + math.pi / 2),
        "atan2(0, v - u)": math.pi,
        "min(u, v, 5) + max(u, v)*abs(v - u)*sign(-v)": -1,
        "heaviside(u - 3) + 10*step(u - 3) + 100*step(v - 3)": 10.5,
        "(u > v) + 2*(u ≤ v) + 4*(u == 3) + 8*(v != 2)": 5,
        "(1 < u < 2) + 2*(1 < v < 3)": 2,
        "where((u > 1)*(v > 5), 1, 2) + where((u > 1) + (v > 5), 10, 20)": 12,
        "where(u > 5, sqrt(u - 5), 7)": 7,
    }.items(),
)
def test_a_formula_has_its_mathematical_value(text, expected):
    assert value(text, 3, 2) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2u", "operator is missing"),
        ("u v", "character 3"),
        ("uv", r"write u\*v"),
        ("u(1 - u)", "not a function"),
        ("(u)(v)", "operator is missing"),
        ("sqr(u)", "Did you mean 'sqrt'"),
        ("U", "Did you mean 'u'"),
        ("e^u", "exp"),
        ("Δu", "diffusion"),
        ("uⁿ", "Unexpected character"),
        ("u²^3", "ambiguous"),
        ("0,5*u", "point"),
        ("(u + 1", "never closed"),
        ("(u + 1]", "Expected"),
        ("u +", "end of the formula"),
        (" ", "empty"),
        ("log(u, 2)", "takes 1"),
        ("u/(v - v)", "Division by zero"),
        ("0^-1", "Division by zero"),
        ("log(0)", "finite"),
        ("sqrt(-1)", "complex"),
        ("(-8)^(1/3)", "complex"),
        ("(-8)^0.987654321", "complex"),
        ("asin(2)", "complex"),
        ("1e999999999", "range"),
        ("exp(exp(100))", "range"),
        ("9^9^9^9", "exponent is too large"),
        ("exp(1e300*log(9))", "exponent is too large"),
        ("exp(1)^(1e300*log(9))", "exponent is too large"),
        ("((2*u)^1000)^1000", "range"),
        ("(" * 100 + "u" + ")" * 100, "nested"),
        ("u+" * 6000 + "u", "too long"),
        ("__import__(u)", "Unknown function"),
        ("u.real", "Unexpected character"),
    ],
    ids=lambda text: text[:24],
)
def test_a_bad_formula_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_formula(MODEL, text)


def test_decimals_are_exact():
    assert parse_formula(MODEL, "0.1*u + 0.2*u") == sympy.Rational(3, 10) * u


@pytest.mark.parametrize("name", [*"EISNxtα", "lambda", "gamma", "pi", "step", "密度"])
def test_any_identifier_is_an_ordinary_name(name):
    equations = Model(["u"], {name: 2}, {"u": f"{name}*u"}).equations
    assert equations.reaction == (symbol(name) * u,)
    assert not equations.reaction[0].has(*COORDINATES, TIME)


def test_names_that_read_alike_are_one_name():
    model = Model(["u"], {"\u03bc": 1, "d1": 2}, {"u": "\u00b5*d₁"})
    assert model.equations.reaction == (symbol("\u03bc") * symbol("d1"),)


def formulas(*templates):
    return st.recursive(
        st.sampled_from(["u", "v", "u", "v", "0.3", "2"]),
        lambda inner: st.builds(str.format, st.sampled_from(templates), inner, inner),
        max_leaves=7,
    )


@SEEDED
@given(formulas("{}+{}", "{}-{}", "{}*{}", "{}/{}", "-{}", "({})", "({})**2", "u**-{}"))
def test_precedence_is_that_of_python(text):
    try:
        expected = eval(text, {"u": 1.37, "v": 0.59})
        found = value(text, 1.37, 0.59)
    except (ZeroDivisionError, OverflowError, InputError):
        return
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


@SEEDED
@given(
    formulas(
        *("({}-{})", "({}*{})", "{}/(1+({})^2)", "abs({}-{})", "min({},{})", "max({},{},0.7)"),
        *("abs(exp(sqrt(u))-{})", "where({}>1.1,{},v^2)", "sign({}-1.1)*{}", "tanh({})", "erf({})"),
        *("atan2({},1+v)", "u^sin({})", "step({}-1.1)*{}"),
    )
)
def test_derivatives_are_plain_and_match_differences(text):
    slope = derivative(parse_formula(MODEL, text), u)
    foreign = (sympy.DiracDelta, sympy.Derivative, sympy.re, sympy.im, sympy.Heaviside)
    for expr in (slope, derivative(slope, v)):
        assert not expr.has(*foreign, sympy.And, sympy.Or, sympy.ITE)
    expected = (value(text, 1.37 + 1e-6, 0.59) - value(text, 1.37 - 1e-6, 0.59)) / 2e-6
    assert evaluator([slope], [u, v])(1.37, 0.59)[0] == pytest.approx(expected, rel=1e-5, abs=1e-6)


@SEEDED
@given(st.lists(st.sampled_from([*"uv()^*/-<,0 2²", "sqrt(", "log(", "max(", "1e300"])))
def test_any_text_gives_a_formula_or_an_input_error(parts):
    with contextlib.suppress(InputError):
        assert parse_formula(MODEL, "".join(parts)).free_symbols <= {u, v}


def test_the_derivative_of_a_power_is_finite_at_zero():
    assert evaluator([derivative(u**n, u)], [u, n])(0, 2)[0] == 0


@pytest.mark.filterwarnings("error")
def test_the_evaluator_broadcasts_and_does_not_warn():
    result = evaluator([1 / u, sympy.S.One, sympy.sqrt(v)], [u, v])([[0], [2]], [-1, 4, 9])
    assert result.shape == (3, 2, 3)
    np.testing.assert_array_equal(result[:, 0, 0], [np.inf, 1, np.nan])
    np.testing.assert_array_equal(result[:, 1, 2], [0.5, 1, 3])
