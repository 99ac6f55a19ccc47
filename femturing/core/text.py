"""Read a user's text file, whichever editor or system saved it."""

import codecs
import os
import re
from collections.abc import Iterable

from femturing.core.errors import InputError, warn

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_CODE_FENCE = re.compile(r"\A(\s*)```\w*[ \t]*(\n.*\n)```\s*\Z", re.DOTALL)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_DOS_END_OF_FILE = "\x1a"
_MOST_BYTES = 256_000_000
# As in browsers, the five bytes that Windows-1252 lacks stay distinct.
_WINDOWS_1252 = "".join(bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(256))
# A formula's typeset signs. In another code page they would come with letters, which are doubted.
_SIGNS = "·×÷²³¹°µ\xa0\u2013\u2014\u2018\u2019\u201c\u201d"
_DOUBTFUL = re.compile(rf"\w{{0,20}}[^\0-\x7f{_SIGNS}][^\s\"',;=]{{0,20}}")


def read_text(path: str | os.PathLike[str], *, max_bytes: int = _MOST_BYTES) -> str:
    """The file's text, without byte-order marks or a code fence, and with "\\n" for every line end.

    A file that is not Unicode is read as Windows-1252, in silence. That suits tables of numbers.
    """
    return read_guessing(path, max_bytes=max_bytes)[0]


def read_code(path: str | os.PathLike[str], comment: str, *, max_bytes: int = _MOST_BYTES) -> str:
    """As `read_text`, but warns of guessed letters outside what the pattern `comment` matches."""
    text, is_guessed = read_guessing(path, max_bytes=max_bytes)
    if is_guessed:
        code = re.sub(rf"""("[^"\n]*"|'[^'\n]*')|{comment}""", r"\1", text)
        warn_of_guess(os.path.basename(path), [code])
    return text


def warn_of_guess(source: str, parts: Iterable[str]) -> None:
    """Warn if these parts of a text that was not Unicode depend on its code page."""
    if found := next(filter(None, map(_DOUBTFUL.search, parts)), None):
        warn(
            f"{source} is not Unicode, so it is read as Western European (Windows-1252), which "
            f"gives {found[0]!r}. If that is wrong, save the file as UTF-8."
        )


def read_guessing(
    path: str | os.PathLike[str], *, max_bytes: int = _MOST_BYTES
) -> tuple[str, bool]:
    """What `read_text` gives, and whether the code page was guessed."""
    try:
        text, is_guessed = _decode(_read_bytes(path, max_bytes))
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is cut off or is not valid {error.encoding} text. Save it again as UTF-8."
        ) from None
    text = text.replace("\ufeff", "").rstrip(_DOS_END_OF_FILE)
    if _CONTROL_CHARACTER.search(text):
        raise InputError(f"{path} holds binary data, not text. Save it as plain text.")
    text = _CODE_FENCE.sub(r"\1\2", re.sub(r"\r+\n|\r", "\n", text))
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return text, is_guessed


def _read_bytes(path: str | os.PathLike[str], max_bytes: int) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, not a file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is too large: the limit is {max_bytes / 1e6:g} MB.")
    return data


def _decode(data: bytes) -> tuple[str, bool]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding), False
    # Without a mark, UTF-16 shows as a zero byte beside each ASCII character.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return data.decode(encoding), False
    try:
        return data.decode("utf-8"), False
    except UnicodeDecodeError:
        text = data.decode("utf-8", errors="surrogateescape")
    # A UTF-8 file may have gained a few characters in an older editor.
    strays = len(_STRAY_BYTE.findall(text))
    if len(text) - len(text.encode("ascii", errors="ignore")) <= 2 * strays:
        return _windows(data), True
    return with_strays_guessed(text), True


def with_strays_guessed(text: str) -> str:
    """The bytes that `errors="surrogateescape"` left in a text, read as Windows-1252."""
    return _STRAY_BYTE.sub(lambda byte: _windows(byte[0].encode(errors="surrogateescape")), text)


def _windows(data: bytes) -> str:
    return data.decode("latin-1").translate(_WINDOWS_1252)
