"""Make and save figures."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from femturing.errors import InputError
from femturing.files import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
DOTS_PER_INCH = 160


def save_figure(figure: Figure, path: PathLike) -> None:
    from matplotlib import rc_context

    kind = picture_format(path)
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with replacing(writable(path)) as partial, rc_context({"pdf.fonttype": 42}):
        figure.savefig(partial, format=kind, dpi=DOTS_PER_INCH if kind == "png" else 300)


def writable(path: PathLike, overwrite: bool = True) -> Path:
    """`path`, in a folder that exists."""
    file = Path(path).expanduser()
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


def new_figure(size: tuple[float, float], shown: bool) -> Figure:
    if shown:
        from matplotlib import pyplot

        from femturing.plots.shown_once import ShownOnce

        return pyplot.figure(figsize=size, layout="none", FigureClass=ShownOnce)
    # A figure that pyplot does not know needs no display, and is freed like any object.
    from matplotlib.figure import Figure

    return Figure(figsize=size)
