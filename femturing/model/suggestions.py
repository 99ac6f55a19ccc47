"""What a name that a formula does not know was probably meant to be."""

import unicodedata
from collections.abc import Collection

from femturing.errors import unknown
from femturing.model.characters import TRANSPORT, foreign_names
from femturing.model.functions import FUNCTIONS
from femturing.model.symbols import BUILT_IN_NAMES, Names, spelling

_NOT_FINITE = ("nan", "inf", "infinity")
_LONGEST_PRODUCT = 40  # characters


def unknown_name(text: str, names: Names, *, called: bool) -> str:
    """The message for `text`, which is `called` if a round bracket follows it."""
    name = spelling(text)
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
        bracket = ("(...)" if spelling(factors[-1]) in FUNCTIONS else "*(...)") if called else ""
        return f"{start} For a product, write {'*'.join(factors)}{bracket}."
    if called:
        return str(unknown("function", name, sorted(FUNCTIONS)))
    message = str(unknown("name", text, [*names, *BUILT_IN_NAMES]))
    message = message.replace(repr(text), f"{text!r}{foreign_names(name)}", 1)
    if name == "e":
        return f"{message} For e^a, write exp(a)."
    if name[-1] in "234" and names.find(name[:-1]):  # a PDF's superscripts paste as digits
        return f"{message} For a power, write {name[:-1]}^{name[-1]}."
    return message


def as_product(text: str, names: Names, endings: Collection[str] = ()) -> list[str] | None:
    """The fewest names, two or more, that spell the text. One of `endings` may come last."""
    if len(text) > _LONGEST_PRODUCT:
        return None

    def is_factor(start: int, end: int) -> bool:
        piece = text[start:end]
        if piece == text or unicodedata.decomposition(piece[0]).startswith("<sub>"):
            return False
        return bool(names.find(piece)) or (end == len(text) and spelling(piece) in endings)

    spelt: dict[int, list[str]] = {0: []}
    for end in range(1, len(text) + 1):
        if ways := [[*before, text[i:end]] for i, before in spelt.items() if is_factor(i, end)]:
            spelt[end] = min(ways, key=len)
    return spelt.get(len(text))
