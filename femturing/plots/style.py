"""The colours and lettering that the pictures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

INK, CURVE, GROWING = "#30343b", "#2a6f8e", "#d1603d"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, PINK = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
ORANGE, SKY, YELLOW = "#e69f00", "#56b4e9", "#f0e442"
DISTINCT = (
    *(BLUE, VERMILION, GREEN, PINK, ORANGE, SKY),
    *("#7a4fa3", "#8c564b", "#999933", "#882255"),
)
SPECIES_MAPS = ("viridis", "magma", "cividis", "plasma")
SIGNED_MAP = "RdBu_r"
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The options of a title that holds a user's text."""


def plain(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics or as a hidden label."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def species_map(index: int) -> str:
    return SPECIES_MAPS[index % len(SPECIES_MAPS)]


def add_heading(figure: Figure, text: str, **options: Any) -> None:
    figure.suptitle(text, size=13, color=INK, **VERBATIM, **options)


def name_panel(axes: Axes, text: str) -> None:
    axes.set_title(text, size=12, weight="bold", color=INK, **VERBATIM)


def name_coordinates(axes: Axes, names: str) -> None:
    """A letter for the horizontal axis, and perhaps one for the vertical."""
    axes.set_xlabel(names[0], color=INK, style="italic")
    if len(names) > 1:
        axes.set_ylabel(names[1], color=INK, style="italic", rotation=0, va="center", labelpad=9)


def open_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)


def style_ticks(axes: Axes) -> None:
    axes.tick_params(color=INK, labelcolor=INK, labelsize=9)


def style_bar(bar: Colorbar, size: float = 9) -> None:
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(color=INK, labelcolor=INK, labelsize=size, length=2)
