"""The symbols of space, time and a user's names."""

import unicodedata

import sympy

# No user's name can hold "@", so a species called x never equals the coordinate.
COORDINATES = tuple(sympy.Symbol(f"@{axis}", real=True) for axis in "xyz")
TIME = sympy.Symbol("@t", real=True)
PLACE = (*COORDINATES, TIME)

BUILT_IN_NAMES = {
    **dict(zip("xyz", COORDINATES, strict=True)),
    "t": TIME,
    "pi": sympy.pi,
    "π": sympy.pi,
}


def symbol(name: str) -> sympy.Symbol:
    """The symbol of a species or parameter."""
    return sympy.Symbol(name, real=True)


def spelling(name: str) -> str:
    """One spelling for names that read alike: d₁ and d1, or the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def continues_name(character: str) -> bool:
    # Unicode lets identifiers hold the middle dot and raised letters; in a formula they are not.
    if character in "·\u0387" or unicodedata.decomposition(character).startswith("<super>"):
        return False
    return f"_{character}".isidentifier() or character in "₀₁₂₃₄₅₆₇₈₉"


def is_name(text: str) -> bool:
    return text[:1].isidentifier() and all(map(continues_name, text))
