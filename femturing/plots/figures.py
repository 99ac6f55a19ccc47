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
    kind, file = picture_format(path), Path(path).expanduser()
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make a folder for {path}: {error.strerror}.") from error
    with replacing(file) as partial:
        figure.savefig(partial, format=kind, dpi=DOTS_PER_INCH if kind == "png" else 300)


def picture_format(path: PathLike) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"Cannot save a picture as {path}: end the name in .png, .pdf or .svg.")
    return kind


def new_figure(size: tuple[float, float], shown: bool) -> Figure:
    if shown:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="none")
    # A figure that pyplot does not know needs no display, and is freed like any object.
    from matplotlib.figure import Figure

    return Figure(figsize=size)
