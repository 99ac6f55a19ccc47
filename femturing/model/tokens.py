"""Split a formula, typed or pasted from a paper, into numbers, names and operators."""

import re
from collections.abc import Iterator
from itertools import takewhile
from typing import Literal, NamedTuple

from femturing.errors import InputError
from femturing.model.characters import plain_text, refusal
from femturing.model.symbols import continues_name, is_name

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
        elif is_name(character):
            found = "".join(takewhile(continues_name, plain[position:]))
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
