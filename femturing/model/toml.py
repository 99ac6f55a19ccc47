"""Read TOML that may have passed through a word processor or a PDF."""

import re
import tomllib
from typing import Any

from femturing.errors import InputError

_PLAIN = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", '"')
    | dict.fromkeys("\u2018\u2019\u201a", "'")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u200b\u2060\ufeff", "")
)
# TOML wants quotes around a key such as a Greek letter.
_BARE_FOREIGN_KEY = re.compile(r"(^\s*|[{,]\s*)(\w*[^\W\x00-\x7f]\w*)(?=\s*=)")
_MAX_REPAIRS = 500


def read_toml(text: str) -> dict[str, Any]:
    """Only lines that TOML rejects are repaired, so valid text always stays as it is."""
    lines = text.split("\n")
    for _ in range(_MAX_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+)", str(error))
            if place is None:
                raise InputError(f"Not valid TOML: {error}. Is a quote or bracket open?") from None
            index = min(int(place[1]), len(lines)) - 1
            line = lines[index]
            lines[index] = _BARE_FOREIGN_KEY.sub(r'\1"\2"', line.translate(_PLAIN))
            if lines[index] == line:
                excerpt = "".join(c if c.isprintable() else " " for c in line.strip()[:100])
                raise InputError(f"Not valid TOML: {error}.{_hint(line)}\n    {excerpt}") from None
        except (RecursionError, ValueError):
            raise InputError("Not valid TOML: a value is too long or too deeply nested.") from None
    raise InputError("Too many curly quotes or no-break spaces. Save the file as plain text.")


def _hint(line: str) -> str:
    value = line.partition("=")[2].partition("#")[0].strip()
    if re.fullmatch(r"-?\d+,\d+", value):
        return " Write decimals with a point, as in 0.5."
    if re.fullmatch(r"-?(\.\d+|\d+\.)", value):
        return " A decimal point needs a digit on each side, as in 0.5."
    if value and not re.fullmatch(r"[-+\d.e]+", value) and not {*"\"'"} & {*value}:
        return " Formulas and names need quotes."
    return ""
