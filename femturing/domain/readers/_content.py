"""The bytes, numbers and XML in a mesh file, however it was packed or typed."""

import codecs
import gzip
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import DTypeLike, NDArray

from femturing.core.arrays import Floats
from femturing.core.errors import InputError, warn
from femturing.domain.cells import Indices
from femturing.domain.readers import HEAD_BYTES
from femturing.domain.sizing import memory_bytes

_BYTES_PER_BYTE = 8  # the memory that parsing takes, for each byte of a file
_WORD = re.compile(rb"\s*(\S*)")
_LINE = re.compile(rb"([^\n]*)\n?")
_FORTRAN_EXPONENT = re.compile(rb"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")


def cut_short() -> InputError:
    return InputError("It is cut short: it holds less data than it announces.")


def overlong(what: str) -> InputError:
    return InputError(f"It is damaged: it holds more {what} than it announces.")


def load(path: Path, size: int | None = None) -> bytes:
    """The first `size` bytes or all, unzipped, with no byte-order mark and plain line ends."""
    limit = memory_bytes() // _BYTES_PER_BYTE
    try:
        with path.open("rb") as file:
            zipped = file.read(3) == b"\x1f\x8b\x08"
        with gzip.open(path) if zipped else path.open("rb") as stream:
            data = stream.read(size or (limit if zipped else -1))
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("Its gzip compression is cut short or damaged.") from None
    except OSError as error:
        raise InputError(f"{path.name}: {error.strerror}.") from None
    if len(data) >= limit:
        raise InputError("It is too large for this machine's memory.")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    elif data[0:8:2].count(0) + data[1:8:2].count(0) == 4 and b"\0\0" not in data[:HEAD_BYTES]:
        data = data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\0" in data:
        return data
    return re.sub(rb"\r+\n?", b"\n", data).rstrip(b"\x1a")


def uncommented(data: bytes) -> bytes:
    return re.sub(rb"#[^\n]*", b"", data)


def rows_of(data: bytes) -> list[list[bytes]]:
    """The words of each line that has any."""
    return [words for line in uncommented(data).splitlines() if (words := line.split())]


def doubt_open_end(data: bytes, path: Path) -> None:
    """In a format with no closing word, nothing else shows that the last number was cut."""
    if re.search(rb"\n[^#\n]*\S\Z", data[-1000:]):
        warn(f"{path.name}: the last line has no line end, so the file may be cut short.")


def floats(words: Any) -> Floats:
    """Words, or equally long rows of words, as numbers."""
    try:
        return np.array(words, dtype=np.float64)
    except ValueError:
        if isinstance(words[0], list):
            if len(set(map(len, words))) > 1:
                raise InputError("A line is cut short, or has too many numbers.") from None
            return floats([word for row in words for word in row]).reshape(len(words), -1)
        return np.array([_number(word) for word in words])


def _number(word: bytes) -> float:
    try:
        return float(_FORTRAN_EXPONENT.sub(b"e", word))
    except ValueError:
        shown = word[:30].decode(errors="replace")
        raise InputError(f"It is cut short or damaged: {shown!r} is not a number.") from None


def whole(numbers: NDArray[Any]) -> Indices:
    if numbers.dtype.kind == "f" and not (abs(numbers) < 2**62).all():
        raise InputError("It is damaged: a node number or label is out of range.")
    integers = numbers.astype(np.int64)
    if (integers != numbers).any():
        raise InputError("It is damaged: a node number or label is not a whole number.")
    return integers


def positions(numbers: Indices, wanted: Indices) -> Indices:
    """Where each wanted node number stands among `numbers`."""
    order = np.argsort(numbers)
    if (np.diff(numbers[order]) == 0).any():
        raise InputError("It gives two nodes the same number.")
    if not np.isin(wanted, numbers).all():
        raise InputError("It has cells that refer to missing nodes.")
    return order[np.searchsorted(numbers[order], wanted)]


class Cursor:
    """Reads on through text and binary data, and never gives less than was asked for."""

    def __init__(self, data: bytes, at: int = 0) -> None:
        self.data, self.at = data, at

    def word(self) -> bytes:
        return self._match(_WORD)

    def line(self) -> bytes:
        return self._match(_LINE)

    def count(self) -> int:
        return int(whole(self.text(1))[0])

    def text(self, count: int) -> Floats:
        if not 0 <= count <= len(self.data):
            raise cut_short()
        words = self.data[self.at :].split(None, count)
        if len(words) < count:
            raise cut_short()
        self.at = len(self.data) - (len(words.pop()) if len(words) > count else 0)
        return floats(words)

    def table(self, rows: int, columns: int) -> Floats:
        return self.text(rows * columns).reshape(rows, columns)

    def binary(self, count: int, dtype: DTypeLike) -> NDArray[Any]:
        start, self.at = self.at, self.at + int(count) * np.dtype(dtype).itemsize
        if count < 0 or self.at > len(self.data):
            raise cut_short()
        return np.frombuffer(self.data, dtype, count, start)

    def integer(self, dtype: DTypeLike) -> int:
        return int(self.binary(1, dtype)[0])

    def _match(self, pattern: re.Pattern[bytes]) -> bytes:
        found = pattern.match(self.data, self.at)
        assert found is not None
        self.at = found.end()
        return found[1]


def xml_signature(tag: str) -> bytes:
    return (
        rb"(?s)\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*|<!DOCTYPE[^[>]*(?:\[.*?\])?\s*>\s*)*+<"
        + tag.encode()
    )


def parse_xml(data: bytes) -> Element:
    # The declaration may name an encoding that the text has been taken out of.
    text = re.sub(r"\A\s*<\?xml.*?\?>", "", data.decode(errors="replace"))
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"Its XML is cut short or damaged: {error}.") from None


def child(parent: Element, path: str) -> Element:
    found = parent.find(path)
    if found is None:
        raise InputError(f"It holds no mesh: <{parent.tag}> lacks {path.lstrip('./')}.")
    return found
