"""Split a formula, typed or pasted from a paper, into numbers, names and operators."""

import re
from collections.abc import Iterator
from itertools import takewhile
from typing import Literal, NamedTuple

from femturing.errors import InputError
from femturing.model.symbols import continues_name, is_name

_MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013\u2014"
_TIMES_SIGNS = "\u00b7\u00d7\u22c5\u2219\u2217\u2022\u0387"
_INVISIBLE = "\u200b\u2060\u2061\ufeff"
# One character for one, so that positions still point into the user's text.
_PLAIN = str.maketrans(
    dict.fromkeys(_MINUS_SIGNS, "-")
    | dict.fromkeys(_TIMES_SIGNS, "*")
    | dict.fromkeys(_INVISIBLE, " ")
    | dict.fromkeys("\u00f7\u2215\u2044", "/")
)
_SYNONYMS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}
_LOWERED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<superscript>[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)"
    r"|(?P<operator>[<>=!]=|[-+*/^()\[\],<>≤≥≠])"
)
_HINTS = {
    "=": "Give the right-hand side only; == compares.",
    "√": "Write sqrt(...).",
    "∞": "Values must be finite.",
    "|": "Write abs(...).",
    "\\": "LaTeX is not read: write a/b for a fraction.",
    "&": "Multiply two comparisons to require both.",
    "∇": "Transport belongs in [diffusion] or [potential].",
    "∆": "Transport belongs in [diffusion] or [potential].",
}


class Token(NamedTuple):
    kind: Literal["number", "name", "superscript", "operator", "end"]
    text: str
    position: int


def tokenize(text: str) -> Iterator[Token]:
    plain = text.translate(_PLAIN)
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
        elif is_name(character):
            found = "".join(takewhile(continues_name, plain[position:]))
            yield Token("name", found, position)
        else:
            hint = _HINTS.get(character, "")
            raise error_at(text, position, f"Unexpected character {character!r}. {hint}".strip())
        position += len(found)
    yield Token("end", "", len(text))


def error_at(text: str, position: int, message: str) -> InputError:
    """An error that quotes the formula and points at the place."""
    start = max(0, position - 50)
    excerpt = "".join(c if c.isprintable() else " " for c in text[start : position + 30])
    pointer = " " * (position - start) + "^"
    return InputError(f"{message} At character {position + 1}:\n    {excerpt}\n    {pointer}")
