"""Make and save figures."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from femturing.core.errors import InputError
from femturing.core.files import PathLike, expanded, replacing
from femturing.core.importing import importing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Layout = Literal["constrained", "none"]

FORMATS = ("png", "pdf", "svg")


def new_figure(
    size: tuple[float, float], *, shown: bool = False, layout: Layout = "constrained"
) -> Figure:
    """Only a figure that is to be `shown` is known to pyplot."""
    with importing():
        from matplotlib.figure import Figure

    if shown:
        from matplotlib import pyplot

        from femturing.plots.shown_once import ShownOnce

        return pyplot.figure(figsize=size, layout=layout, FigureClass=ShownOnce)
    # A figure that pyplot does not know needs no display, and is freed like any object.
    return Figure(figsize=size, layout=layout)  # type: ignore[arg-type]


def figure_for(
    path: PathLike | None, size: tuple[float, float], layout: Layout = "constrained"
) -> Figure:
    """A figure to save at `path`, or else to show. A bad name is refused before any drawing."""
    if path is not None:
        picture_format(path)
    return new_figure(size, shown=path is None, layout=layout)


def finish(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        save_figure(figure, path)
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    from matplotlib import rc_context

    kind = picture_format(path)
    resolution = 160 if kind == "png" else 300  # dots per inch; a PDF or SVG is for print
    # The usual compression would take a third of the time, to save a seventh of the size.
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with replacing(writable(path)) as partial, rc_context({"pdf.fonttype": 42}):
        figure.savefig(partial, format=kind, dpi=resolution, **options)


def writable(path: PathLike, overwrite: bool = True) -> Path:
    """`path`, in a folder that exists."""
    file = expanded(path)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make a folder for {path}: {error.strerror}.") from error
    if file.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if file.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or pass --overwrite (overwrite=True in Python)."
        )
    return file


def picture_format(path: PathLike) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"Cannot save a picture as {path}: end the name in .png, .pdf or .svg.")
    return kind
