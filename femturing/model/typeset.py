"""A model as HTML, with its equations in MathML, which browsers typeset without scripts."""

import re
from html import escape
from typing import Any

import sympy
from sympy import Expr
from sympy.printing.conventions import split_super_sub
from sympy.printing.mathml import MathMLPresentationPrinter
from sympy.printing.pretty.pretty_symbology import greek_unicode

from femturing.model.equations import Needs, NormalForm
from femturing.model.formula.symbols import BUILT_IN_NAMES, symbol
from femturing.model.model import Model, arguments_of, normal_form

_FONTS = "'Latin Modern Math','STIX Two Math','Cambria Math','DejaVu Math TeX Gyre',math"
_EQUATION_STYLE = "margin:.7em 0 .7em 1.5em;padding:.2em 0;overflow:auto hidden"
_NABLA = '<mi mathvariant="normal">∇</mi>'
_PARTIAL = '<mi mathvariant="normal">∂</mi>'
_SPACE = '<mspace width="0.17em"></mspace>'


def model_html(model: Model) -> str:
    heading = f"<p><strong>{escape(model.title)}</strong></p>"
    return f"<div>{heading}{model_body(model)}</div>"


def model_body(model: Model) -> str:
    """The description, equations, parameters and citation."""
    # Habitats keep their names here; their formulas stand with the parameters.
    arguments = arguments_of(model)
    arguments["parameters"] = model.parameters
    form = normal_form(Model(**arguments), model.parameters)
    parts = [f"<p>{escape(model.description)}</p>"] if model.description else []
    for index, u in enumerate(form.species):
        rate = f"<mfrac><mrow>{_PARTIAL}{mathml(u)}</mrow><mrow>{_PARTIAL}<mi>t</mi></mrow></mfrac>"
        # A line may break between terms.
        line = " ".join(_math(term) for term in [f"{rate}<mo>=</mo>", *_terms(form, index)])
        parts.append(f'<div style="{_EQUATION_STYLE}">{line}</div>')
    values = [
        f'<span style="display:inline-block;margin:.2em 1.8em .2em 0">{_parameter(model, p)}</span>'
        for p in model.parameters
    ]
    parts.append(f"<p>{' '.join(values)}</p>")
    if model.citation:
        parts.append(f"<p><small>{escape(model.citation)}</small></p>")
    return "".join(parts)


def mathml(expr: Expr) -> str:
    """MathML Core, without the <math> around it."""
    readable = {BUILT_IN_NAMES[name]: symbol(name) for name in "xyzt"}
    # The parser keeps 0.013 as the exact 13/1000.
    decimals = (r for r in expr.atoms(sympy.Rational) if r.q > 4 and 10**15 % r.q == 0)
    expr = expr.xreplace(readable | {r: sympy.Float(r) for r in decimals})
    stems = (split_super_sub(each.name)[0] for each in expr.free_symbols)
    has_words = any(len(stem) > 1 and stem not in greek_unicode for stem in stems)
    text = str(_Printer({"mul_symbol": "dot" if has_words else None}).doprint(expr))
    text = text.replace("<mo><</mo>", "<mo>&lt;</mo>").replace("<mo>></mo>", "<mo>&gt;</mo>")
    return text.replace("<mo>-</mo>", "<mo>−</mo>").replace("<mn>-", "<mn>−")


class _Printer(MathMLPresentationPrinter):
    def _print_Symbol(self, name: sympy.Symbol, style: str = "plain") -> Any:
        if "__" in name.name:  # SymPy would set a__b like a power.
            return self._element("mi", name.name)
        return super()._print_Symbol(name, style)

    def _as_ordered_terms(self, expr: Expr, order: str | None = None) -> list[Expr]:
        return _ordered(expr)

    def _print_Piecewise(self, expr: sympy.Piecewise) -> Any:
        rows = []
        for value, holds in expr.args:
            condition = [self._element("mtext", "otherwise")]
            if holds is not sympy.true:
                condition = [self._element("mtext", "if\u00a0"), self._print(holds)]
            cells = self._element("mtd", self._print(value)), self._element("mtd", *condition)
            rows.append(self._element("mtr", *cells))
        braces = self._element("mo", "{"), self._element("mo", "}")
        return self._element("mrow", braces[0], self._element("mtable", *rows), braces[1])

    def _element(self, name: str, *children: Any) -> Any:
        element = self.dom.createElement(name)
        for child in children:
            element.appendChild(self.dom.createTextNode(child) if isinstance(child, str) else child)
        return element


def _terms(form: NormalForm, index: int) -> list[str]:
    """The right side of one species' equation. Each term has its sign."""
    form.require(Needs.DRIFT | Needs.ANISOTROPY, "Typesetting")
    potential, reaction = form.balances[index].potential, form.balances[index].source
    fluxes = dict(zip(form.species, form.diffusion[index], strict=True))
    terms = []
    if potential != 0:
        terms.append((False, f'<mi mathvariant="normal">Δ</mi>{_bracketed(mathml(potential))}'))
    if row := [_flux(coefficient, u) for u, coefficient in fluxes.items() if coefficient != 0]:
        terms.append((False, f"{_NABLA}<mo>·</mo>{_bracketed(''.join(_signed(row)))}"))
    if any(component != 0 for component in form.other_fluxes[index]):
        vector = "<mo>,</mo>".join(map(mathml, form.other_fluxes[index]))
        terms.append((True, f"{_NABLA}<mo>·</mo>{_bracketed(vector)}"))
    if reaction != 0 or not terms:
        terms += [(_is_negative(part), _size(part)) for part in _ordered(reaction)]
    return _signed(terms)


def _flux(coefficient: Expr, u: Expr) -> tuple[bool, str]:
    factor = "" if coefficient in (1, -1) else _size(coefficient) + _SPACE
    return _is_negative(coefficient), f"{factor}{_NABLA}{mathml(u)}"


def _ordered(total: Expr) -> list[Expr]:
    """Gains before losses."""
    return sorted(total.as_ordered_terms(), key=_is_negative)


def _is_negative(term: Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def _size(term: Expr) -> str:
    """A term without its sign."""
    size = -term if _is_negative(term) else term
    return _bracketed(mathml(size)) if size.is_Add else mathml(size)


def _signed(terms: list[tuple[bool, str]]) -> list[str]:
    return [
        f'<mo form="infix">{"−" if negative else "+"}</mo>{text}' if negative or index else text
        for index, (negative, text) in enumerate(terms)
    ]


def _bracketed(text: str) -> str:
    return f"<mrow><mo>(</mo>{text}<mo>)</mo></mrow>"


def _parameter(model: Model, name: str) -> str:
    start = f"{mathml(symbol(name))}<mo>=</mo>"
    if name in model.habitat:
        return f"{_math(start)} <code>{escape(str(model.habitat[name]))}</code>"
    value = re.sub(r"^-", "−", f"{model.parameters[name]:.12g}")
    return _math(f"{start}<mn>{value}</mn>")


def _math(text: str) -> str:
    style = f"font-family:{_FONTS};font-size:1.1em"
    return f'<math displaystyle="true" style="{style}">{text}</math>'
