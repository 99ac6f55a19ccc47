"""The result of a simulation."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femturing.errors import InputError
from femturing.files import PathLike
from femturing.parallel import from_root, on_root
from femturing.results.folder import holding
from femturing.results.manifest import plain
from femturing.results.series import MEASURES, Series, Statistics, statistics_at

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from matplotlib.figure import Figure

    from femturing.domain import Domain
    from femturing.fem.space import Space
    from femturing.model import Model
    from femturing.patterns import Pattern
    from femturing.results.recorder import Recorder
    from femturing.results.snapshots import State

MOST_ROWS = 1000  # snapshots in a space-time plot


@dataclass(eq=False, repr=False, kw_only=True)
class Run:
    """A simulation's last state, its history, and all that is needed to repeat it.

    `fields` and `state` (owned nodes by species) hold this rank's part of the state at time `t`.
    `series` has a row for each step, and `times` lists the snapshots.
    `pattern` describes the first species.
    """

    model: Model
    space: Space
    settings: dict[str, Any]
    t: float
    status: str
    message: str
    notes: list[str]
    species: dict[str, Statistics]
    pattern: Pattern
    work: dict[str, int]
    seconds: dict[str, float]
    folder: Path | None
    state: State
    series: Series
    times: NDArray[np.float64]
    fields: dict[str, Function] = field(init=False)
    _read_state: Callable[[int], State]

    def __post_init__(self) -> None:
        # Built now, so that reading `fields` on one rank alone cannot hang.
        self.fields = self._functions(self.state)

    @property
    def domain(self) -> Domain:
        return self.space.domain

    def snapshot(self, index: int) -> dict[str, Function]:
        """The fields at `times[index]`. Collective."""
        count = len(self.times)
        if not isinstance(index, int | np.integer) or not -count <= index < count:
            raise InputError(
                f"There is no snapshot {index!r}: give a position in `times`, 0 to {count - 1}."
            )
        return self._functions(self._read_state(operator.index(index) % count))

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Store the run as a run folder, and return that. Collective."""
        from femturing.results.recorder import Recorder  # It imports this module.

        own, target = self.folder, Path(path).expanduser()
        if own and from_root(self.space.comm, lambda: own.resolve() == target.resolve()):
            return own
        recorder = Recorder(path, self.model, self.space, self.settings, overwrite)
        with holding(recorder.folder, self.space.comm):
            return self._replay(recorder)

    def _replay(self, recorder: Recorder) -> Path:
        for row, (t, dt) in enumerate(zip(self.series["t"], self.series["dt"], strict=True)):
            recorder.row(t, dt, statistics_at(self.series, self.model.species, row))
        for index, t in enumerate(self.times[:-1]):
            recorder.snapshot(t, self._read_state(index))
        saved = recorder.finish(
            self.t,
            self.state,
            self.species,
            status=self.status,
            message=self.message,
            work=self.work,
            seconds=self.seconds,
            notes=self.notes,
            pattern=self.pattern,
        )
        assert saved.folder is not None
        self.folder = self.folder or saved.folder
        return saved.folder

    def plot(self, path: PathLike | None = None) -> Figure | None:
        """Draw the last state, a panel for each species. Collective; rank 0 gets the figure.

        On a line, the snapshots are drawn over space and time beside it.
        With a path (.png, .pdf or .svg) the picture is saved. Without one, pyplot can show it.
        """
        from femturing.plots import plot_fields
        from femturing.plots.history import plot_history
        from femturing.plots.view import spanned_axes

        skeleton, values = self.space.skeleton(), self.space.gather(self.state)
        earlier = np.flatnonzero(self.times < self.t)
        if len(spanned_axes(self.domain.bounds)) > 1:
            earlier = earlier[:0]
        earlier = earlier[:: 1 + len(earlier) // MOST_ROWS]
        history = [self.space.gather(self._read_state(int(index))) for index in earlier]

        def draw() -> Figure:
            assert skeleton is not None and values is not None
            ending = "" if self.status == "finished" else f" ({self.status})"
            names = self.model.species
            scales = {name: self._first_size(name) for name in names}
            if not history:
                fields = dict(zip(names, values.T, strict=True))
                title = f"{self.model.title} at t = {self.t:g}{ending}"
                return plot_fields(skeleton, fields, title=title, scales=scales, path=path)
            fields = dict(zip(names, np.array([*history, values]).transpose(2, 0, 1), strict=True))
            times, title = np.append(self.times[earlier], self.t), self.model.title + ending
            return plot_history(skeleton, times, fields, title=title, scales=scales, path=path)

        return on_root(self.space.comm, draw)

    def animate(self, path: PathLike, **options: Any) -> Path:
        """Save the snapshots as a film (.gif or .mp4). Collective.

        The options are those of `femturing.plots.animation.animate_run`.
        """
        from femturing.plots.animation import animate_run

        return animate_run(self, path, **options)

    def to_dict(self) -> dict[str, Any]:
        """The outcome in JSON's types. A number that is not finite is None."""
        summary = {
            "status": self.status,
            "message": self.message,
            "t": self.t,
            "species": {name: asdict(stats) for name, stats in self.species.items()},
            "pattern": self.pattern.to_dict(),
            "work": self.work,
            "seconds": self.seconds,
            "notes": self.notes,
            "model": self.model.to_dict(),
            "domain": self.domain.to_dict(),
            "folder": self.folder,
        }
        return dict(plain(summary))

    def __str__(self) -> str:
        width = max(map(len, ["species", *self.species]))
        lines = [
            f"{self.model.title} on {self.domain.description} ({self.domain.vertices:,} vertices): "
            f"{self.status} at t = {self.t:g}",
            *([self.message] if self.message else []),
            "",
            f"  {'species':<{width}}" + "".join(f"{measure:>13}" for measure in MEASURES),
        ]
        for name, stats in self.species.items():
            numbers = "".join(f"{number:>13.6g}" for number in asdict(stats).values())
            lines.append(f"  {name:<{width}}{numbers}")
        details = [
            (f"Pattern of {self.model.species[0]}", str(self.pattern)),
            ("Work", ", ".join(f"{count} {kind}" for kind, count in self.work.items())),
            ("Time", ", ".join(f"{kind} {time:.1f} s" for kind, time in self.seconds.items())),
            *(("Note", note) for note in self.notes),
            ("Folder", str(self.folder or "")),
        ]
        lines += ["", *(f"{label}: {text}" for label, text in details if text)]
        return "\n".join(lines).rstrip()

    def __repr__(self) -> str:
        where = self.domain.description
        return f"<Run of {self.model.title} on {where}: {self.status}, t = {self.t:g}>"

    def _repr_html_(self) -> str:
        from femturing.plots.notebook import run_html

        return run_html(self)

    def _functions(self, state: State) -> dict[str, Function]:
        return {
            name: self.space.function(values, name)
            for name, values in zip(self.model.species, state.T, strict=True)
        }

    def _first_size(self, name: str) -> float:
        first = [self.series[f"{name}_{end}"][:1] for end in ("min", "max")]
        return float(np.abs(first).max(initial=0))
