"""How results display in Jupyter: their text, above their picture."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from femturing.errors import FemturingError
from femturing.plots.markup import picture, tag

if TYPE_CHECKING:
    from femturing.results import Run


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


def run_html(run: Run) -> str:
    return result_html(run)
