"""The markers and the legend of a sweep's phase diagram."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from femturing.plots.style import GREEN, PINK, SKY, VERMILION, YELLOW

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Shape and colour each tell the outcomes apart, so the diagram survives grey print.
OUTCOMES = {
    "uniform": ("o", "#ffffff"),
    "extinct": ("v", "#222222"),
    "hot-spots": ("o", VERMILION),
    "cold-spots": ("h", "#0b4f8a"),
    "stripes": ("s", GREEN),
    "mixed": ("D", YELLOW),
    "oscillating": ("^", PINK),
    "waves": ("*", SKY),
    "failed": ("X", "#b00020"),
    "pending": (".", "#aaaaaa"),
}


def marker_size(count: int, shrink: float) -> float:
    return float(np.clip(170 * shrink / count, 2, 11))


def _style(outcome: str, size: float) -> dict[str, Any]:
    marker, colour = OUTCOMES[outcome]
    size *= {"*": 1.35, "D": 0.85, "s": 0.9}.get(marker, 1)
    edge = {"mec": "#222222", "mew": min(0.8, size / 10)}
    return {"marker": marker, "mfc": colour, "ms": size, "ls": "none", **edge}


def mark(axes: Axes, places: list[Any], outcome: str, size: float, shift: float = 0) -> None:
    from matplotlib.transforms import ScaledTranslation

    moved = axes.transData + ScaledTranslation(shift / 72, 0, axes.figure.dpi_scale_trans)
    x, y = np.transpose(places)
    axes.plot(x, y, transform=moved, clip_on=False, zorder=3, **_style(outcome, size))


def add_legend(figure: Figure, outcomes: Collection[str], predicted: list[Artist]) -> None:
    from matplotlib.lines import Line2D

    order = [name for name in OUTCOMES if name in outcomes]
    groups: dict[str, list[Artist]] = {
        "Simulated": [Line2D([], [], label=name, **_style(name, 9)) for name in order],
        "Predicted": [*{handle.get_label(): handle for handle in predicted}.values()],
    }
    handles: list[Artist] = []
    for title, group in groups.items():
        handles += [Line2D([], [], ls="none", label=title), *group] if group else []
    legend = figure.legend(handles=handles, loc="outside right center", frameon=False)
    for text in legend.get_texts():
        text.set_fontweight("bold" if text.get_text() in groups else "normal")
