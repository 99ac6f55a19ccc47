"""How results display in Jupyter: their text, above their picture."""

from typing import Any

from femturing.core.errors import FemturingError
from femturing.plots.markup import picture, tag


def result_html(result: Any) -> str:
    """For any result with `str()` and `plot(path)`."""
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
