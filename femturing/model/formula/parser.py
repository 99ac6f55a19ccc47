"""A formula to a SymPy tree, by recursive descent. The text is never run as code.

comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [superscript | "^" signed]
atom       = number | name | name "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import takewhile
from typing import Literal, NamedTuple

import sympy
from sympy import Expr

from femturing.core.errors import InputError, unknown
from femturing.model.formula import symbols
from femturing.model.formula.functions import (
    FUNCTIONS,
    compare,
    number,
    plain,
    power,
    reciprocal,
    require_finite_and_real,
)

_PLAIN = (
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\u2015\u02d7", "-")
    # U+2062 is the invisible multiplication sign of typeset mathematics.
    | dict.fromkeys("\u00b7\u00d7\u22c5\u2219\u2217\u2022\u0387\u2a2f\u2715\u2062", "*")
    | dict.fromkeys("\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\u2061\ufeff", " ")
    | dict.fromkeys("\u00f7\u2215\u2044", "/")
    | dict.fromkeys("\u2a7d\u2266", "≤")
    | dict.fromkeys("\u2a7e\u2267", "≥")
    | {"\u02c6": "^"}
)
TRANSPORT = "Transport belongs in [diffusion] or [potential]."
_ADVICE = {
    "=∂": "Give the right-hand side only; == compares.",
    "√": "Write sqrt(...).",
    "∞": "Values must be finite.",
    "|": "Write abs(...).",
    # Python reads the start of "\alpha" or "\beta" as a control character.
    "\\$\a\b": r"LaTeX is not read: write a/b for \frac{a}{b}, * for \cdot and beta for \beta.",
    "&": "Multiply two comparisons to require both.",
    "∇∆△": TRANSPORT,
    ".": "A name cannot hold a point, and * / ^ need none before them.",
    ";": "A formula ends without punctuation.",
    "'’′": "A name cannot hold a prime.",
    '"“”‘': "Use only one pair of quotes, around the whole formula.",
    "#": "A comment goes after the closing quote.",
}


def plain_text(text: str) -> str:
    """One character for one, so that positions still point into the user's text."""
    return text if text.isascii() else "".join(map(_plain, text))


def _plain(character: str) -> str:
    styled = unicodedata.decomposition(character).startswith(("<wide>", "<small>", "<font>"))
    if styled and not character.isalpha():
        character = unicodedata.normalize("NFKC", character)[0]
    return _PLAIN.get(character, character)


def refusal(character: str) -> str:
    """Why this character cannot be read, and what to write instead."""
    advice = next((text for group, text in _ADVICE.items() if character in group), "")
    if unicodedata.category(character) == "Co":
        advice = "It comes from a symbol font in Word or a PDF: type it again."
    elif unicodedata.decomposition(character).startswith("<super>"):
        advice = "Only whole numbers are read as superscripts: write ^ for this power."
    return f"Unexpected character {character!r}{foreign_names(character)}. {advice}".strip()


def foreign_names(text: str) -> str:
    """In brackets, what its characters beyond ASCII are: some only look like Latin letters."""
    found = dict.fromkeys(unicodedata.name(each, "").lower() for each in text if not each.isascii())
    listed = ", ".join(filter(None, list(found)[:3]))
    return f" ({listed})" if listed else ""


_SYNONYMS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}
_LOWERED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<superscript>[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)"
    r"|(?P<operator>[<>=!]=|[-+*/^()\[\]{},<>≤≥≠])"
)
_NUMBER_START = r"(?<![\w.])"
# What plain arithmetic would misread, in the characters that only pasting brings.
_AMBIGUOUS = {
    rf"{_NUMBER_START}[0-9]+[·⋅∙•\u0387](?!10\s*(\^|\*\*|[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹]))[0-9]": (
        "A raised dot between digits may be a decimal point or a product. Write 0.5, or 2*3."
    ),
    rf"{_NUMBER_START}10[−–][0-9]|[0-9]\s*[×·⋅]\s*10(-[0-9]|\s?[−–]\s?[0-9]|[1-9][0-9]?\b)": (
        "This may be a power of ten that has lost its superscript. Write 1.5e-3 or 10^-3, or "
        "else use a plain * and -."
    ),
}


class Token(NamedTuple):
    kind: Literal["number", "name", "superscript", "operator", "end"]
    text: str
    position: int


def tokenize(text: str) -> Iterator[Token]:
    for pattern, message in _AMBIGUOUS.items():
        if doubt := re.search(pattern, text):
            raise error_at(text, doubt.start(), message)
    plain = plain_text(text)
    position = 0
    while position < len(text):
        character = plain[position]
        if character.isspace():
            found = character
        elif text.startswith("**", position):
            found = "**"
            yield Token("operator", _SYNONYMS[found], position)
        elif match := _TOKEN.match(plain, position):
            found = match[0]
            if match["number"]:
                yield Token("number", found, position)
            elif match["superscript"]:
                yield Token("superscript", found.translate(_LOWERED), position)
            else:
                yield Token("operator", _SYNONYMS.get(found, found), position)
        elif symbols.is_name(character):
            found = "".join(takewhile(symbols.continues_name, plain[position:]))
            yield Token("name", found, position)
        else:
            raise error_at(text, position, refusal(character))
        position += len(found)
    yield Token("end", "", len(text))


def error_at(text: str, position: int, message: str) -> InputError:
    """An error that quotes the formula and points at the place."""
    start = max(0, position - 50)
    excerpt = "".join(c if c.isprintable() else " " for c in text[start : position + 30])
    pointer = " " * (position - start) + "^"
    return InputError(f"{message} At character {position + 1}:\n    {excerpt}\n    {pointer}")


_NOT_FINITE = ("nan", "inf", "infinity")
_LONGEST_PRODUCT = 40  # characters


def unknown_name(text: str, names: symbols.Names, *, called: bool) -> str:
    """The message for `text`, which is `called` if a round bracket follows it."""
    name = symbols.spelling(text)
    if name in FUNCTIONS:
        return f"{name} is a function: write {name}(...)."
    if name.lower() in _NOT_FINITE:
        return f"The value {text} is not finite."
    if name == "Δ" and called:
        return "Δ(...) belongs in [potential], written without the Δ."
    start = f"Unknown name {text!r}."
    operand = name.replace("Δ", "")
    if "Δ" in name and (not operand or names.find(operand) or as_product(operand, names)):
        return f"{start} {TRANSPORT}"
    if name.endswith("_") and not called:
        return f"{start} Write a subscript without braces, as in d_1."
    if factors := as_product(text, names, FUNCTIONS if called else ()):
        bracket = (
            ("(...)" if symbols.spelling(factors[-1]) in FUNCTIONS else "*(...)") if called else ""
        )
        return f"{start} For a product, write {'*'.join(factors)}{bracket}."
    if called:
        return str(unknown("function", name, sorted(FUNCTIONS)))
    message = str(unknown("name", text, [*names, *symbols.BUILT_IN_NAMES]))
    message = message.replace(repr(text), f"{text!r}{foreign_names(name)}", 1)
    if name == "e":
        return f"{message} For e^a, write exp(a)."
    if name[-1] in "234" and names.find(name[:-1]):  # a PDF's superscripts paste as digits
        return f"{message} For a power, write {name[:-1]}^{name[-1]}."
    return message


def as_product(text: str, names: symbols.Names, endings: Collection[str] = ()) -> list[str] | None:
    """The fewest names, two or more, that spell the text. One of `endings` may come last."""
    if len(text) > _LONGEST_PRODUCT:
        return None

    def is_factor(start: int, end: int) -> bool:
        piece = text[start:end]
        if piece == text or unicodedata.decomposition(piece[0]).startswith("<sub>"):
            return False
        return bool(names.find(piece)) or (end == len(text) and symbols.spelling(piece) in endings)

    spelt: dict[int, list[str]] = {0: []}
    for end in range(1, len(text) + 1):
        if ways := [[*before, text[i:end]] for i, before in spelt.items() if is_factor(i, end)]:
            spelt[end] = min(ways, key=len)
    return spelt.get(len(text))


MAX_CHARACTERS = 10_000
MAX_NESTING = 32
MAX_NESTED_CALLS = 8  # SymPy's time to build some functions doubles with each level
_RELATIONS = ("<", "<=", ">", ">=", "==", "!=")
_BRACKETS = {"(": ")", "[": "]", "{": "}"}


def parse(text: str, names: Iterable[str] = (), defined: Mapping[str, Expr] | None = None) -> Expr:
    """The formula in the given names, which shadow x, y, z, t and pi.

    A name in `defined` stands for that expression.
    """
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"The formula is too long: the limit is {MAX_CHARACTERS} characters.")
    if not text.strip():
        raise InputError("The formula is empty.")
    return _parse(text, tuple(names), tuple((defined or {}).items()))


@lru_cache(maxsize=1024)
def _parse(text: str, names: tuple[str, ...], defined: tuple[tuple[str, Expr], ...]) -> Expr:
    return _Parser(text, _names(names), dict(defined)).formula()


_names = lru_cache(maxsize=8)(symbols.Names)


class _Parser:
    def __init__(self, text: str, names: symbols.Names, defined: Mapping[str, Expr]) -> None:
        self.text = text
        self.names, self.defined = names, defined
        # All at once: in "du/dt = u", the "=" says more than the unknown "du".
        self.tokens = iter(list(tokenize(text)))
        self.next = next(self.tokens)
        self.nesting = self.calls = 0

    def formula(self) -> Expr:
        result = self.comparison()
        if self.next.kind != "end":
            raise self.unexpected("an operator")
        return result

    def comparison(self) -> Expr:
        left, tests = self.sum(), []
        while token := self.accept(*_RELATIONS):
            right = self.sum()
            tests.append(self.build(token, compare, left, token.text, right))
            left = right
        return sympy.Mul(*tests) if tests else left

    def sum(self) -> Expr:
        first, terms = self.next, [self.product()]
        while token := self.accept("+", "-"):
            terms.append(self.product() if token.text == "+" else -self.product())
        return self.build(first, sympy.Add, *terms) if terms[1:] else terms[0]

    def product(self) -> Expr:
        first, factors = self.next, [self.signed()]
        while token := self.accept("*", "/"):
            factor = self.signed()
            factors.append(factor if token.text == "*" else self.build(token, reciprocal, factor))
        return self.build(first, sympy.Mul, *factors) if factors[1:] else factors[0]

    def signed(self) -> Expr:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise self.error(self.next, f"The formula is nested more than {MAX_NESTING} deep.")
        if token := self.accept("+", "-"):
            result = self.signed() if token.text == "+" else -self.signed()
        else:
            result = self.raised(self.atom())
        self.nesting -= 1
        return result

    def raised(self, base: Expr) -> Expr:
        if self.next.kind == "superscript":
            token = self.advance()
            size = self.build(token, number, token.text.lstrip("+-"))
            return self.build(token, power, base, -size if token.text[0] == "-" else size)
        if caret := self.accept("^"):
            return self.build(caret, power, base, self.signed())
        return base

    def atom(self) -> Expr:
        if opening := self.accept(*_BRACKETS):
            result = self.comparison()
            self.close(opening)
            return result
        if self.next.kind == "number":
            token = self.advance()
            return self.build(token, number, token.text)
        if self.next.kind == "name":
            token = self.advance()
            is_call = self.next.text in _BRACKETS and symbols.spelling(token.text) in FUNCTIONS
            return self.call(token) if is_call else self.variable(token)
        found = "the end of the formula" if self.next.kind == "end" else repr(self.next.text)
        raise self.error(self.next, f"Expected a number, a name or '(', but found {found}.")

    def variable(self, token: Token) -> Expr:
        name, called = self.names.find(token.text), self.next.text == "("
        if name is None and symbols.spelling(token.text) not in symbols.BUILT_IN_NAMES:
            raise self.error(token, unknown_name(token.text, self.names, called=called))
        if called:
            raise self.error(
                token,
                f"{token.text} is not a function. For a product, write {token.text}*(...); "
                "for u(x, t), write u.",
            )
        if name is None:
            return symbols.BUILT_IN_NAMES[symbols.spelling(token.text)]
        if symbols.spelling(name) != symbols.spelling(token.text) and (
            parts := as_product(token.text, self.names)
        ):
            raise self.error(
                token, f"{token.text} could be {name} or {'*'.join(parts)}. Write one."
            )
        return self.defined.get(name, symbols.symbol(name))

    def call(self, token: Token) -> Expr:
        name = symbols.spelling(token.text)
        self.calls += 1
        if self.calls > MAX_NESTED_CALLS:
            raise self.error(token, f"Functions are nested more than {MAX_NESTED_CALLS} deep.")
        opening, arguments = self.advance(), [self.comparison()]
        while self.accept(","):
            arguments.append(self.comparison())
        self.close(opening)
        self.calls -= 1
        if self.names.find(name) and len(arguments) == 1:
            raise self.error(token, f"{name}(...) could be a function or a product. Rename {name}.")
        build, fewest, most = FUNCTIONS[name]
        if not fewest <= len(arguments) <= most:
            wanted = f"{fewest} to {most}" if most > fewest else fewest
            raise self.error(token, f"{name} takes {wanted} argument(s), not {len(arguments)}.")
        return self.build(token, build, *arguments)

    def close(self, opening: Token) -> None:
        if self.next.kind == "end":
            raise self.error(opening, f"This {opening.text!r} is never closed.")
        if not self.accept(_BRACKETS[opening.text]):
            raise self.unexpected(repr(_BRACKETS[opening.text]))

    def build(self, token: Token, operation: Callable[..., Expr], *operands: object) -> Expr:
        """Apply one operation, and blame its token if the result cannot be used."""
        try:
            result = operation(*operands)
            require_finite_and_real(result)
            return plain(result)
        except InputError as error:
            raise self.error(token, str(error)) from None
        except (TypeError, ValueError):  # SymPy refuses to order what is not real.
            raise self.error(token, "This needs real numbers.") from None

    def advance(self) -> Token:
        token, self.next = self.next, next(self.tokens)
        return token

    def accept(self, *operators: str) -> Token | None:
        return self.advance() if self.next.text in operators else None

    def unexpected(self, expected: str) -> InputError:
        token = self.next
        if token.kind in ("name", "number") or token.text in _BRACKETS:
            message = f"An operator is missing before {token.text!r}. Write * to multiply."
        elif token.text == "," and not self.text[token.position + 1 :].strip():
            message = "Unexpected ','. A formula ends without punctuation."
        elif token.text == ",":
            message = "Unexpected ','. Write decimals with a point, as in 0.5."
        elif token.kind == "superscript" or token.text == "^":
            message = "A power of a power is ambiguous here. Add brackets."
        else:
            message = f"Expected {expected}, but found {token.text!r}."
        return self.error(token, message)

    def error(self, token: Token, message: str) -> InputError:
        return error_at(self.text, token.position, message)
