"""The regime of the selected equilibrium over two parameters."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from femturing.core.errors import InputError
from femturing.core.files import PathLike
from femturing.core.store import plain
from femturing.model import Model, ModelSource, load_model, normal_form
from femturing.theory.family import Axis, parameter_axis
from femturing.theory.kinetics import HANDLES
from femturing.theory.sheet import Boundary, Sheet, find_boundaries
from femturing.theory.verdict import as_html
from femturing.theory.wellposed import ILL_POSED, report_backward

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PIXELS = 600  # the least number along each side of the picture's raster
FEWEST_NODES, MOST_NODES = 5, 500  # along each axis


@dataclass(frozen=True, eq=False)
class RegimeMap:
    """Regimes on a grid, with "none" for no equilibrium, and the curves that part them."""

    model: Model
    x: Axis
    y: Axis
    regimes: np.ndarray = field(repr=False)
    """`regimes[j, i]` holds at `x_values[i]` and `y_values[j]`."""
    boundaries: tuple[Boundary, ...] = field(repr=False)
    _fine: np.ndarray = field(repr=False)  # the regimes on a grid that is refined for drawing

    @property
    def x_values(self) -> np.ndarray:
        return self.x.at(np.linspace(0, 1, len(self.regimes)))

    @property
    def y_values(self) -> np.ndarray:
        return self.y.at(np.linspace(0, 1, len(self.regimes)))

    @property
    def shares(self) -> dict[str, float]:
        """The fraction of the map, as drawn, that each regime covers; largest first."""
        names, counts = np.unique(self._fine, return_counts=True)
        return {str(names[i]): float(counts[i] / counts.sum()) for i in np.argsort(-counts)}

    def to_dict(self) -> dict[str, Any]:
        def described(axis: Axis, values: np.ndarray) -> dict[str, Any]:
            scale = "log" if axis.logarithmic else "linear"
            return {"name": axis.name, "scale": scale, "values": values.tolist()}

        return {
            "model": self.model.to_dict(),
            "x": described(self.x, self.x_values),
            "y": described(self.y, self.y_values),
            "regimes": self.regimes.tolist(),
            "shares": self.shares,
            "boundaries": [plain(asdict(each)) for each in self.boundaries],
        }

    def plot(self, path: PathLike | None = None) -> "Figure":
        """The regions and the curves between them."""
        from femturing.theory.regimes_plot import plot_regime_map

        return plot_regime_map(self, path)

    _repr_html_ = as_html

    def __str__(self) -> str:
        lines = [f"Regimes of {self.model.title} for {self.x} and {self.y}"]
        for name, share in self.shares.items():
            lines.append(f"  {'no equilibrium' if name == 'none' else name:<15}{share:8.2%}")
        if self.boundaries:
            lines.append(f"Boundaries, as ({self.x.name}, {self.y.name})")
        for b in self.boundaries:
            first, last = (f"({b.x[i]:.6g}, {b.y[i]:.6g})" for i in (0, -1))
            lines.append(f"  {b.kind:<10} from {first} to {last}")
        return "\n".join(lines)


def regime_map(
    model: ModelSource,
    x: tuple[str, float, float],
    y: tuple[str, float, float],
    *,
    near: Mapping[str, float] | None = None,
    resolution: int = 81,
) -> RegimeMap:
    """Map the regimes over two parameters, each given as (name, low, high).

    `resolution` is the number of grid nodes along each axis. A region that holds none is missed.
    """
    model = load_model(model)
    for axis in (x, y):
        if not (isinstance(axis, tuple | list) and len(axis) == 3):
            raise InputError(f"An axis of the map is (name, low, high), not {axis!r}.")
    axes = parameter_axis(model, x[0], x[1:]), parameter_axis(model, y[0], y[1:])
    if axes[0].name == axes[1].name:
        raise InputError(f"A map needs two different parameters, not {x[0]} twice.")
    if not (isinstance(resolution, Integral) and FEWEST_NODES <= resolution <= MOST_NODES):
        raise InputError(
            f"The resolution is {FEWEST_NODES} to {MOST_NODES} nodes, not {resolution}."
        )
    normal_form(model, keep=[axis.name for axis in axes]).require(HANDLES, "`regime_map`")
    sheet = Sheet(model, axes, near, resolution)
    regimes = sheet.tests(sheet.coordinates, sheet.points).regimes().reshape(resolution, -1)
    if (values := sheet.values(sheet.points[regimes.ravel() == ILL_POSED])).size:
        spans = (
            f"{axis.name} from {column.min():.3g} to {column.max():.3g}"
            for axis, column in zip(axes, values.T, strict=True)
        )
        everywhere = len(values) == (regimes != "none").sum()
        report_backward(f"nodes with {' and '.join(spans)}", everywhere)
    raster, states = regimes, sheet.coordinates.reshape(resolution, resolution, -1)
    while len(raster) < PIXELS:
        raster, states = _doubled(sheet, raster, states)
    return RegimeMap(model, *axes, regimes, tuple(find_boundaries(sheet)), raster)


def _doubled(
    sheet: Sheet, regimes: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the spacing. Only a new node whose old neighbours disagree is solved for."""
    index = np.arange(2 * len(regimes) - 1)
    sides = (index // 2, (index + 1) // 2)
    corners = [np.ix_(rows, columns) for rows in sides for columns in sides]
    fine, starts = regimes[corners[0]], states[corners[0]]
    mixed = np.any([regimes[corner] != fine for corner in corners[1:]], axis=0)
    rows, columns = np.nonzero(mixed)
    points = np.column_stack([columns, rows]) / index[-1]
    found = np.full((len(rows), states.shape[2]), np.nan)
    for down, across in ((0, 0), (1, 1), (0, 1), (1, 0)):
        todo = np.isnan(found[:, 0])
        j, i = sides[down][rows[todo]], sides[across][columns[todo]]
        origins = np.column_stack([i, j]) / (len(regimes) - 1)
        found[todo] = sheet.follow(states[j, i], origins, points[todo])
    # Between equilibria, a step that fails beside a fold is no gap: keep the neighbour's regime.
    gap = np.any([regimes[corner][mixed] == "none" for corner in corners], axis=0)
    solved = gap | ~np.isnan(found[:, 0])
    fine[mixed] = np.where(solved, sheet.tests(found, points).regimes(), fine[mixed])
    starts[mixed] = found
    return fine, starts
