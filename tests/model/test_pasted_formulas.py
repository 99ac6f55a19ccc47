"""Formulas as they arrive from PDFs, Word and LaTeX."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femturing as ft
from femturing.model import model_from_toml, parse_formula

MODEL = ft.Model(
    ["u", "v"], dict.fromkeys(["r", "K", "beta", "α", "d_1", "m", "μ"], 1), {"u": 0, "v": 0}
)
FILE = 'species = ["u"]\n[parameters]\nb = 2\n[reaction]\nu = "b*u"\n'


@pytest.mark.parametrize(
    ("pasted", "clean"),
    {
        "𝑟·𝑢·(1\u00a0−\u2009𝑢/𝐾)": "r*u*(1 - u/K)",
        "β*u + alpha + 𝛽": "beta*u + α + beta",
        "d₁*d1": "d_1^2",
        "u^{2}*{1 − u}": "u^2*(1 - u)",
        "exp[−u] + exp{v}": "exp(-u) + exp(v)",
        "𝟐\u2062u\u2062v": "2*u*v",
        "（１＋u）／K": "(1 + u)/K",
        "uˆ2\u200e ⩽ 1": "u^2 <= 1",
        "1.5×10⁻³ + 2·10^−3 + 1.5E−3": "0.005",
        "2×100·u − d_1·2 − 110−3": "200*u - 2*d_1 - 113",
    }.items(),
)
def test_it_reads_like_the_clean_formula(pasted, clean):
    assert parse_formula(MODEL, pasted) == parse_formula(MODEL, clean)


@pytest.mark.parametrize(
    ("pasted", "cause"),
    {
        "0·5*u": "decimal point or a product",
        "u^0·75": "decimal point or a product",
        "1.5×10−3": "lost its superscript",
        "1.5 × 10-3": "lost its superscript",
        "2×104": "lost its superscript",
        "10−4*u": "lost its superscript",
        "u2": r"write u\^2",
        "1 + mu": r"could be μ or m\*u",
        "βuv": r"write β\*u\*v",
        "𝑟𝑢(1 − 𝑢)": r"write 𝑟\*𝑢\*\(",
        "rexp(u)": r"write r\*exp\(",
        "d_{1}": "without braces",
        "d₁Δu": "Transport belongs",
        "du/dt = u": "right-hand side",
        "u/Κ": "greek capital letter kappa",
        "\uf062*u": "symbol font",
        "u*(1 - u),": "punctuation",
    }.items(),
)
def test_what_is_ambiguous_is_refused_with_its_cause(pasted, cause):
    with pytest.raises(ft.InputError, match=cause):
        parse_formula(MODEL, pasted)


def test_both_spellings_of_a_greek_letter_may_be_declared():
    model = ft.Model(["u"], {"beta": 1, "β": 2}, {"u": "beta - β"})
    assert len(model.equations.reaction[0].free_symbols) == 2
    assert model.with_parameters(β=5).parameters == {"beta": 1, "β": 5}
    assert MODEL.with_parameters(β=5).parameters["beta"] == 5


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        *(("b*u", rf"b*\{word}", "LaTeX") for word in ("nu", "tau", "beta", "rho", "alpha")),
        ('"b*u"', "“10−3*u”", "lost its superscript"),
        ("u = ", "du/dt = ", "species' name"),
        ("b = 2", "b = 2\nb = 3", "given twice"),
        ("b = 2", "b = 2 per day", "number alone"),
        ('"b*u"', '"b*u"\nsigned = true', "above every"),
        ('"b*u"', '"b*u"\n[presets.a]\nb = 1\nparameters = { b = 3 }', "given twice"),
    ],
)
def test_a_slip_in_a_file_is_named(old, new, cause):
    with pytest.raises(ft.InputError, match=cause):
        model_from_toml(FILE.replace(old, new))


def test_line_breaks_are_no_latex():
    model = ft.Model(["u"], {}, {"u": "2*\nu"}, description="one\nline more")
    assert model_from_toml(model.to_toml() + r"# \nu") == model


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.text(st.sampled_from([*'uβΔ_10·×−²₁𝑢{}(\\"“ ']) | st.characters(), max_size=8))
def test_any_pasted_text_gives_a_model_or_an_input_error(text):
    with contextlib.suppress(ft.InputError):
        assert model_from_toml(FILE.replace("b*u", text)).species == ("u",)
