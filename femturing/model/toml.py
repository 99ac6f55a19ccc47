"""Read TOML that may have passed through a word processor or a PDF."""

import re
import tomllib
from typing import Any

from femturing.errors import InputError

_PLAIN = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", '"')
    | dict.fromkeys("\u2018\u2019\u201a", "'")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u2060\ufeff", "")
)
_MINUS = str.maketrans(dict.fromkeys("\u2212\u2013", "-"))
# TOML wants quotes around a key such as a Greek letter.
_BARE_FOREIGN_KEY = re.compile(r"(^\s*|[{,]\s*)(\w*[^\W\x00-\x7f]\w*)(?=\s*=)")
_ESCAPE = re.compile(r"\\(?:([bfnrt])(?=[A-Za-z])|\\)")
_PROSE = ("name", "description", "citation")
_MAX_REPAIRS = 500


def read_toml(text: str) -> dict[str, Any]:
    """Only lines that TOML rejects are repaired, so valid text always stays as it is."""
    lines = text.split("\n")
    for _ in range(_MAX_REPAIRS):
        try:
            return _loads("\n".join(lines) + "\n")
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+)", str(error))
            if place is None:
                raise InputError(f"Not valid TOML: {error}. Is a quote or bracket open?") from None
            index = min(int(place[1]), len(lines)) - 1
            line = lines[index]
            lines[index] = _BARE_FOREIGN_KEY.sub(r'\1"\2"', line.translate(_PLAIN))
            if lines[index] == line:  # last, since a formula's own minus signs are evidence
                lines[index] = line.translate(_MINUS)
            if lines[index] == line:
                excerpt = "".join(c if c.isprintable() else " " for c in line.strip()[:100])
                hint = _hint(line, str(error))
                raise InputError(f"Not valid TOML: {error}.{hint}\n    {excerpt}") from None
        except (RecursionError, ValueError):
            raise InputError("Not valid TOML: a value is too long or too deeply nested.") from None
    raise InputError("Too many curly quotes or no-break spaces. Save the file as plain text.")


def _loads(text: str) -> dict[str, Any]:
    r"""Outside prose, keep the backslash in "b*\nu", which TOML reads as b*, a new line and u."""
    entries = tomllib.loads(text)
    doubled = _ESCAPE.sub(lambda found: f"\\{found[0]}" if found[1] else found[0], text)
    return entries if doubled == text else _as_typed(entries, tomllib.loads(doubled))


def _as_typed(escaped: Any, typed: Any) -> Any:
    if isinstance(escaped, dict):
        pairs = zip(escaped.items(), typed.values(), strict=True)
        return {key: one if key in _PROSE else _as_typed(one, other) for (key, one), other in pairs}
    return typed if isinstance(escaped, str) and "\\" not in escaped else escaped


def _hint(line: str, error: str) -> str:
    key, _, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if "overwrite" in error or "twice" in error:
        return " This name is given twice. Is a [heading] missing or repeated?"
    if "\\" in value:
        return " LaTeX is not read, and a path takes / between its folders."
    if value and {*"/∂′"} & {*key}:
        return ' Only the species\' name goes before the =, as in u = "1 - u".'
    if "Illegal character" in error and value.count('"') % 2:
        return ' Close the quote, or put """ around a formula of several lines.'
    if re.fullmatch(r"[-+\d.e]+(;|\s+[%(\w].*)", value):
        return " Write the number alone; a comment starts with #."
    if re.fullmatch(r"-?\d+,\d+", value):
        return " Write decimals with a point, as in 0.5."
    if re.fullmatch(r"-?(\.\d+|\d+\.)", value):
        return " A decimal point needs a digit on each side, as in 0.5."
    if value and not re.fullmatch(r"[-+\d.e]+", value) and not {*"\"'"} & {*value}:
        return " Formulas and names need quotes."
    return ""
