"""The characters of pasted formulas: those that read as plain ones, and advice on the others."""

import unicodedata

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
