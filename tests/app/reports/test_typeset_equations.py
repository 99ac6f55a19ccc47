"""The typeset equations are read back as arithmetic, and must give the model's numbers."""

import html
import math
import re
from xml.etree import ElementTree

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import femturing as ft
from femturing.model.formula.parser import parse
from femturing.model.typeset import mathml

VALUES = {"u": 0.7, "v": 1.9, "d1": 0.31, "prey": 2.3}
SIGNS = {"−": "-", "\u2062": "*", "·": "*", "ⅇ": "e"}


def as_python(node):
    parts = [as_python(child) for child in node]
    match node.tag:
        case "mfrac":
            return "(({})/({}))".format(*parts)
        case "msup":
            return "({}**({}))".format(*parts)  # A base must bring its own brackets.
        case "msqrt":
            return f"sqrt({''.join(parts)})"
    return "".join(parts) or "".join(SIGNS.get(letter, letter) for letter in node.text or "")


def text_of(page):
    return re.sub(r"[\s\u2062]", "", html.unescape(re.sub(r"<[^>]*>", "", page)))


formulas = st.recursive(
    st.sampled_from([*VALUES, "2", "0.5", "0.013", "1e-7"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("({})^{}".format, inner, st.sampled_from(["2", "3", "(-1)", "(-2)"])),
        st.builds("{}({})".format, st.sampled_from(["-", "sin", "tanh"]), inner),
        st.builds("({})*exp(-u)*sqrt(v)".format, inner),
    ),
    max_leaves=8,
)


@given(formulas)
def test_a_typeset_formula_has_the_formula_s_value(formula):
    names = vars(math) | VALUES
    try:
        expr, expected = parse(formula, VALUES), eval(formula.replace("^", "**"), names)
    except (ft.InputError, ZeroDivisionError):
        assume(False)
    tree = ElementTree.fromstring(f"<math>{html.unescape(mathml(expr))}</math>")
    assert not list(tree.iter("mfenced"))  # Browsers have dropped it.
    assert eval(as_python(tree), names) == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_a_model_shows_its_transport_habitats_and_switches():
    model = ft.Model(
        ["u", "v"],
        {"chi": 2, "lambda": "1 + x"},
        reaction={"u": "-u*v + 0.013", "v": "where(u < 1, lambda, t)"},
        potential={"v": "u*v"},
        diffusion={"u": {"u": "1 + v", "v": "-chi*u"}},
    )
    text = text_of(model._repr_html_())
    assert "∂u∂t=∇·((v+1)∇u−χu∇v)+0.013−uv" in text
    assert "∂v∂t=Δ(uv)+{λifu<1totherwise}" in text
    assert "χ=2λ=1+x" in text
