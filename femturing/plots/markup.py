"""Pieces of HTML for notebooks and reports. Every text that they take is escaped."""

from base64 import b64encode
from collections.abc import Callable, Iterable
from html import escape
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from PIL import Image, features

from femturing.core.errors import FemturingError

MOST_PIXELS = 1600, 4000


def tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def shown(value: object) -> str:
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, ".6g") if isinstance(value, float) else str(value)


def table(head: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    body = "".join(f"<tr>{''.join(tag('td', shown(cell)) for cell in row)}</tr>" for row in rows)
    names = "".join(tag("th", name) for name in head)
    return f"<table><thead><tr>{names}</tr></thead><tbody>{body}</tbody></table>"


def data_address(image: Image.Image) -> str:
    kind, stream = "webp" if features.check("webp") else "jpeg", BytesIO()
    image.save(stream, kind, quality=82, method=1)
    return f"data:image/{kind};base64,{b64encode(stream.getvalue()).decode()}"


def image_tag(file: Path, description: str, most: tuple[int, int] = MOST_PIXELS) -> str:
    """The picture in `file`, embedded."""
    with Image.open(file) as stored:
        image = stored.convert("RGB")
    image.thumbnail(most, Image.Resampling.LANCZOS)
    return (
        f'<img src="{data_address(image)}" alt="{escape(description)}" '
        f'width="{image.width * 2 // 3}" style="max-width:100%;height:auto">'
    )


def picture(plot: Callable[[Path], object], description: str) -> str:
    """What `plot(path)` saves, embedded; nothing on a rank that saves none.

    A saved figure is unknown to pyplot, so a notebook does not show it a second time.
    """
    with TemporaryDirectory() as folder:
        plot(file := Path(folder, "picture.png"))
        return image_tag(file, description) if file.exists() else ""


def result_html(result: Any) -> str:
    """How a result with `str()` and `plot(path)` displays in Jupyter: text above a picture."""
    heading, _, text = str(result).partition("\n")
    parts = [f"<p>{tag('strong', heading)}</p>", tag("pre", text.strip("\n"))]
    # Drawing is collective, but one rank alone may be asked to display.
    comm = getattr(getattr(result, "domain", None) or getattr(result, "space", None), "comm", None)
    if comm is None or comm.size == 1:
        try:
            parts.append(picture(result.plot, heading))
        except FemturingError as error:
            parts.append(tag("p", f"There is no picture. {error}"))
    return f"<div>{''.join(parts)}</div>"
