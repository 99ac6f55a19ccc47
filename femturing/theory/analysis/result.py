"""The result of `analyze`."""

import os
import textwrap
from dataclasses import asdict, dataclass, field
from math import isfinite
from typing import TYPE_CHECKING, Any

from femturing.model import Model
from femturing.theory.analysis.attraction import is_neutral
from femturing.theory.analysis.remedies import Remedy
from femturing.theory.analysis.verdict import describe
from femturing.theory.dispersion import Band
from femturing.theory.equilibria import Equilibrium
from femturing.theory.wellposed import runs_backward

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Analysis:
    """A model's equilibria, and what diffusion does to the selected one."""

    model: Model
    equilibria: tuple[Equilibrium, ...]
    selected: Equilibrium | None
    reason: str | None
    """Why none is selected."""
    verdict: str
    remedies: tuple[Remedy, ...]
    """If no mode grows: each change of one diffusion coefficient that would make one grow."""
    attractors: tuple[Equilibrium, ...]
    """The equilibria that attract without diffusion."""
    heuristic: bool
    """Whether the equilibria come from a search that can miss some."""
    continuum: bool
    """Whether there are also curves or surfaces of equilibria."""
    at: tuple[float, ...] | None = field(default=None, repr=False)
    """Where and when the coefficients were frozen: (x, y, z, t)."""

    @property
    def coexistence(self) -> int:
        """How many equilibria have every species present."""
        return sum(each.positive for each in self.equilibria)

    @property
    def bistable(self) -> bool:
        """Whether an attracting equilibrium has a rival: another, or the selected oscillation."""
        oscillates = self.selected is not None and self.selected.kinetic_regime == "hopf"
        return len(self.attractors) + oscillates > 1

    def to_dict(self) -> dict[str, Any]:
        return {
            "model": self.model.to_dict(),
            "at": self.at and list(self.at),
            "equilibria": [self._entry(each) for each in self.equilibria],
            "coexistence": self.coexistence,
            "selected": self.selected and self._entry(self.selected),
            "reason": self.reason,
            "verdict": self.verdict,
            "remedies": [asdict(remedy) for remedy in self.remedies],
            "bistable": self.bistable,
            "heuristic": self.heuristic,
            "continuum": self.continuum,
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The phase portrait with nullclines, the kinetics in time and the dispersion curve."""
        from femturing.theory.analysis.plot import plot_analysis

        return plot_analysis(self, path)

    def _repr_html_(self) -> str:
        from femturing.plots.notebook import result_html

        return result_html(self)

    def __str__(self) -> str:
        count = len(self.equilibria)
        heading = f"{count} equilibri{'um' if count == 1 else 'a'}, {self.coexistence} positive"
        heading += " (* is selected)" if self.selected else ""
        paragraphs = [
            "\n".join(textwrap.fill(line, 100) for line in text.splitlines())
            for text in (self.verdict, *self._notes())
        ]
        return "\n\n".join([f"{self.model.title}: {heading}{self._table()}", *paragraphs])

    def _notes(self) -> list[str]:
        notes = []
        if self.bistable:
            rivals = [each for each in self.attractors if each is not self.selected]
            states = "; ".join(describe(each.state) for each in rivals)
            note = f"Bistable. Without diffusion, these states attract: {states}."
            if self.selected:
                note = f"Bistable. The kinetics can also settle at {states}."
                note += " A large disturbance, or a pattern as it grows, may collapse there."
            notes.append(note)
        if backward := [each for each in self.equilibria if runs_backward(each.transport[None])[0]]:
            states = "; ".join(describe(each.state) for each in backward)
            notes.append(f"Diffusion runs backwards at {states}, where the problem is ill-posed.")
        if self.continuum:
            notes.append("There is also a continuum of equilibria, whose points are not listed.")
        if self.heuristic:
            notes.append("The search for equilibria was heuristic, and may have missed some.")
        return notes

    def _table(self) -> str:
        if not self.equilibria:
            return ""
        rows = [["", *self.model.species, "regime", "band of k²", "wavelength", "growth"]]
        for each in self.equilibria:
            regime: str = each.regime
            if regime == "stable" and is_neutral(each):
                regime = "neutral, attracts" if each in self.attractors else "neutral"
            band, fastest = each.band, each.fastest
            rows.append(
                [
                    "*" if each is self.selected else "",
                    *(f"{value:.6g}" for value in each.state.values()),
                    regime,
                    "{:.6g} to {:.6g}".format(*band) if band else "-",
                    f"{fastest.wavelength:.6g}" if fastest else "-",
                    f"{fastest.growth:.6g}" if fastest else "-",
                ]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "".join("\n" + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _entry(self, each: Equilibrium) -> dict[str, Any]:
        fastest = each.fastest
        return {
            "state": dict(each.state),
            "positive": each.positive,
            "regime": each.regime,
            "neutral": is_neutral(each),
            "attracts": each in self.attractors,
            "band": each.band and _edges(each.band),
            "bands": [_edges(band) for band in each.bands],
            "fastest": fastest and asdict(fastest) | {"wavelength": _finite(fastest.wavelength)},
            "eigenvalues": [[float(z.real), float(z.imag)] for z in each.eigenvalues(0.0)],
            "jacobian": each.jacobian.tolist(),
            "transport": each.transport.tolist(),
        }


def _edges(band: Band) -> list[float | None]:
    return [_finite(edge) for edge in band]


def _finite(value: float) -> float | None:
    return value if isfinite(value) else None
