"""Formulas that would keep SymPy busy for ever, and text that is not quite a model file."""

import math

import pytest

import femturing as ft
from femturing.core.errors import InputError
from femturing.core.text import read_text
from femturing.model import Model, model_from_toml, parse_formula, reduced_equations
from femturing.model.formula.evaluation import with_values
from femturing.model.formula.symbols import TIME, symbol


def model(reaction):
    return Model(["u"], {"a": 9, "c": 0}, {"u": reaction}, diffusion={"u": 1})


def nested(pattern, depth):
    return pattern.format(nested(pattern, depth - 1)) if depth else "u"


@pytest.mark.parametrize(
    ("reaction", "cause"),
    [
        ("(c + 9)^(c + 9)^(c + 9)^(c + 9)", "c = 0 .* overflow"),
        ("u*exp(exp(exp(exp(c + 9))))", "c = 0 .* overflow"),
        ("*".join(f"(u + {n})" for n in range(65)), "64 factors"),
        (nested("heaviside({} - u)", 25), "8 deep"),
        (nested("2*max({}, a)", 8), "4 deep"),
        (nested("tanh({} + 1)", 8), "4 deep"),
    ],
)
def test_past_a_limit_comes_a_refusal(reaction, cause):
    with pytest.raises(InputError, match=cause):
        reduced_equations(model(reaction))


def test_a_division_by_zero_in_a_branch_not_taken_is_harmless():
    assert reduced_equations(model("where(c > 0, u/c, 2*u)")).reaction == (2 * symbol("u"),)


def test_towers_of_parameters_overflow():
    assert reduced_equations(model("u*c^(a^a^a^a^a)")).reaction[0].has(symbol("a"))
    (found,) = ft.analyze(model("2 + 1/a^a^a^a^a - u")).equilibria
    assert found.state["u"] == pytest.approx(2)
    values = {symbol("a"): 9.0}
    assert with_values(parse_formula(model("0"), "t - a^2"), values) == TIME - 81.0
    assert with_values(parse_formula(model("0"), "t - a^a^a^a"), values).has(symbol("a"))


@pytest.mark.parametrize("value", ["nan", "NaN", "-inf", "Infinity", "∞", math.nan])
def test_a_value_that_is_not_finite_is_named(value):
    with pytest.raises(InputError, match=f"^a: .*{value}") as refusal:
        model("a*u").with_parameters(a=value)
    assert "finite" in str(refusal.value)


def test_a_constant_may_not_use_another_parameter():
    with pytest.raises(InputError, match="cannot depend on a"):
        model("a*u").with_parameters(c="2*a")


@pytest.mark.parametrize(
    ("data", "text"),
    [
        ("β·u² ".encode() + b"\xe9", "β·u² é"),
        ("ß²·é".encode("cp1252"), "ß²·é"),  # its first two bytes are valid UTF-8
        (b"```toml\r\na = 1\r\n```\r\n", "\na = 1\n"),
    ],
)
def test_mixed_encodings_and_code_fences(tmp_path, data, text):
    (tmp_path / "a").write_bytes(data)
    assert read_text(tmp_path / "a") == text


def test_too_many_parameters_or_presets():
    with pytest.raises(InputError, match="5000 at most"):
        Model(["u"], {f"p{n}": 1 for n in range(5001)}, {"u": 0})
    presets = "".join(f"[presets.p{n}]\n" for n in range(101))
    with pytest.raises(InputError, match="100 presets at most"):
        model_from_toml(model("u").to_toml() + presets)
