"""Where the selected equilibrium changes its stability as one parameter varies."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from math import pi, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from femturing.core.errors import InputError
from femturing.model import Model, ModelSource, load_model
from femturing.model.validation import real, within
from femturing.theory.branch import Branch, Ending
from femturing.theory.family import Axis, Family, parameter_axis, seeds
from femturing.theory.scan import Profile, Threshold, scan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Threshold", "Thresholds", "threshold"]


@dataclass(frozen=True)
class Thresholds:
    """The thresholds in a range, ascending, to iterate over or index."""

    model: Model
    vary: str
    range: tuple[float, float]
    k2: float | None
    """The one mode that was examined, or None for all."""
    thresholds: tuple[Threshold, ...]
    exists: tuple[float, float]
    """The lowest and highest value in the range at which the equilibrium exists."""
    endings: tuple[Ending, ...]
    """Where it stops other than by a fold."""
    profiles: tuple[Profile, ...] = field(repr=False, compare=False)
    """Samples of the equilibrium, for each part of its curve that lies in the range."""

    def __iter__(self) -> Iterator[Threshold]:
        return iter(self.thresholds)

    def __len__(self) -> int:
        return len(self.thresholds)

    def __getitem__(self, index: int) -> Threshold:
        return self.thresholds[index]

    def to_dict(self) -> dict[str, Any]:
        return {
            "model": self.model.to_dict(),
            "vary": self.vary,
            "range": list(self.range),
            "k2": self.k2,
            "thresholds": [asdict(each) for each in self],
            "exists": list(self.exists),
            "endings": [asdict(each) for each in self.endings],
            "regimes": self._regimes(),
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The equilibrium against the parameter, coloured by regime, with the thresholds."""
        from femturing.theory.thresholds_plot import plot_thresholds

        return plot_thresholds(self, path)

    def _repr_html_(self) -> str:
        from femturing.plots.notebook import result_html

        return result_html(self)

    def __str__(self) -> str:
        mode = "" if self.k2 is None else f", for the mode k² = {self.k2:g}"
        lines = [f"Thresholds of {self.model.title} in {Axis(self.vary, *self.range)}{mode}"]
        if self.thresholds:
            head = ("kind", self.vary, "k²", "wavelength", "below → above", "equilibrium")
            rows = [head, *map(_row, self)]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        else:
            lines.append(f"None. The regime is {' or '.join(self._regimes())} throughout.")
        lines += [f"At {self.vary} = {end.value:.10g}, {end}." for end in self.endings]
        if self.exists != self.range:
            low, high = self.exists
            lines.append(f"The equilibrium exists for {self.vary} from {low:.10g} to {high:.10g}.")
        return "\n".join(lines)

    def _regimes(self) -> list[str]:
        return list(dict.fromkeys(str(name) for part in self.profiles for name in part.regimes))


def threshold(
    model: ModelSource,
    vary: str,
    range: Sequence[float],
    *,
    near: Mapping[str, float] | None = None,
    k2: float | None = None,
) -> Thresholds:
    """Every Turing, Hopf, wave and fold threshold as the parameter `vary` covers `range`.

    The equilibrium is selected at the model's own value and followed from there, through folds.
    If there is none, or it never reaches the range, it is selected inside the range.
    With `k2`, the thresholds are those of that one mode.
    """
    model = load_model(model)
    axis = parameter_axis(model, vary, range)
    with within("k2"):
        if k2 is not None and (k2 := real(k2)) < 0:
            raise InputError(f"Expected zero or a positive number, not {k2:g}.")
    branches = (
        Branch(Family(model, [axis.name], values, state), axis, float(values[0]))
        for values, state in seeds(model, [axis], near)
    )
    branch = next(each for each in branches if each.pieces(1))
    found, profiles = scan(branch, axis.name, k2)
    slack = 1e-9 * (axis.high - axis.low)
    endings = [e for e in branch.endings if axis.low - slack <= e.value <= axis.high + slack]
    marks = [each.value for each in found] + [each.value for each in endings]
    values = np.concatenate([*(part.values for part in profiles), marks])
    low, high = float(values.min()), float(values.max())
    return Thresholds(
        model,
        axis.name,
        (axis.low, axis.high),
        k2,
        tuple(sorted(found, key=lambda each: each.value)),
        (_snapped(low, axis.low), _snapped(high, axis.high)),
        tuple(sorted(endings, key=lambda each: each.value)),
        tuple(profiles),
    )


def _snapped(value: float, end: float) -> float:
    return end if abs(value - end) <= 1e-12 * abs(end) else value


def _row(each: Threshold) -> tuple[str, ...]:
    return (
        each.kind,
        f"{each.value:.10g}",
        "∞" if each.k2 is None else f"{each.k2:.6g}",
        f"{2 * pi / sqrt(each.k2):.6g}" if each.k2 else "-",
        f"{each.below or 'none'} → {each.above or 'none'}",
        ", ".join(f"{name}={value:.6g}" for name, value in each.state.items()),
    )
