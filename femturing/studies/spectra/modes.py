"""The result of `spectrum`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femturing.core.errors import InputError
from femturing.core.files import PathLike, write_text
from femturing.core.parallel import on_root
from femturing.studies.run.manifest import plain
from femturing.studies.spectra import folder
from femturing.studies.spectra.description import problem_entries, problem_title
from femturing.studies.spectra.mode_text import describe

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from matplotlib.figure import Figure

    from femturing.domain import Domain
    from femturing.fem.space import Space
    from femturing.model import Model
    from femturing.studies.spectra.index import Index
    from femturing.studies.spectra.onsets import Onset
    from femturing.theory import Equilibrium, Mode

GALLERY = 12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spectrum:
    """The lowest modes of a domain, and which of its modes grow."""

    model: Model
    boundaries: dict[str, Any]
    equilibrium: Equilibrium
    """The uniform state that the modes perturb."""
    exact: bool
    """False if the modes do not separate, so that their growth rates are only a guide."""
    modes: tuple[Mode, ...]
    """Ascending from number 0, with repeats."""
    growing: tuple[tuple[int, int], ...]
    """The numbers of all growing modes, computed or not, as ranges (start, stop)."""
    pieces: int
    """Of the domain."""
    leray_schauder: Index
    smallest_scale: float | None
    """The factor on all lengths below which no pattern grows; None if none grows at any size."""
    vary: str | None
    range: tuple[float, float] | None
    thresholds: tuple[Onset, ...]
    notes: tuple[str, ...]
    _space: Space
    _vectors: NDArray[np.float64]
    """A row for each mode, with its values at this rank's nodes."""

    @property
    def domain(self) -> Domain:
        return self._space.domain

    @property
    def degree(self) -> int:
        return self._space.degree

    @property
    def unstable(self) -> int:
        """How many modes of the domain grow, however few were computed."""
        return sum(stop - start for start, stop in self.growing)

    @property
    def fastest(self) -> int | None:
        """The number of the fastest mode; None if none grows, or not all those were computed."""
        if not self.growing or self.growing[-1][1] > len(self.modes):
            return None
        return int(np.argmax([mode.growth for mode in self.modes]))

    def grows(self, number: int) -> bool:
        """Whether the mode with this number grows, computed or not."""
        return any(start <= number < stop for start, stop in self.growing)

    def shape(self, number: int) -> Function:
        """A mode's shape, with a root mean square of one. Collective."""
        number = self._position(number)
        return self._space.function(self._vectors[number], f"mode_{number}")

    def to_dict(self) -> dict[str, Any]:
        """The outcome in JSON's types."""
        about = self.equilibrium
        entries = problem_entries(self) | {
            "equilibrium": {"state": about.state, "regime": about.regime, "bands": about.bands},
            "pieces": self.pieces,
            "exact": self.exact,
            "modes": [asdict(mode) | {"wavelength": mode.wavelength} for mode in self.modes],
            "unstable": self.unstable,
            "growing": self.growing,
            "fastest": self.fastest,
            "leray_schauder": asdict(self.leray_schauder),
            "smallest_scale": self.smallest_scale,
            "vary": self.vary,
            "range": self.range,
            "thresholds": [asdict(each) for each in self.thresholds],
            "notes": self.notes,
        }
        return dict(plain(entries))

    def plot(self, path: PathLike | None = None, *, title: str | None = None) -> Figure | None:
        """The modes on the dispersion curve, above the shapes of the fastest.

        Collective; rank 0 gets the figure. With a path (.png, .pdf or .svg) it is saved.
        """
        return self._draw(self._leading(GALLERY // 3), path, title, with_curve=True)

    def plot_shapes(
        self,
        path: PathLike | None = None,
        *,
        modes: Sequence[int] | None = None,
        title: str | None = None,
    ) -> Figure | None:
        """A gallery of the modes with these numbers, else of the fastest. Like `plot`."""
        if modes is None:
            modes = self._leading(GALLERY)
        if np.ndim(modes) != 1 or not len(modes):
            raise InputError(f"A gallery needs a list of modes' numbers, not {modes!r}.")
        numbers = [self._position(number) for number in modes]
        return self._draw(numbers, path, title, with_curve=False)

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Store JSON, CSV, pictures and ParaView files in a folder, and return it. Collective."""
        return folder.write_folder(
            "spectrum",
            path,
            overwrite,
            model=self.model,
            space=self._space,
            summary=self.to_dict(),
            frames=enumerate({"shape": vector} for vector in self._vectors),
            write_others=self._write_table_and_pictures,
        )

    def _repr_html_(self) -> str:
        from femturing.plots.notebook import result_html

        return result_html(self)

    def __str__(self) -> str:
        return describe(self)

    def __repr__(self) -> str:
        title = problem_title(self.model, self.domain)
        return f"<Spectrum of {title}: {len(self.modes)} modes, {self.unstable} unstable>"

    def _write_table_and_pictures(self, place: Path) -> None:
        table = "mode,k2,growth,frequency,grows\n" + "".join(
            f"{n},{mode.k2!r},{mode.growth!r},{mode.frequency!r},{int(self.grows(n))}\n"
            for n, mode in enumerate(self.modes)
        )
        on_root(self._space.comm, lambda: write_text(place / folder.TABLE, table))
        self.plot(place / folder.picture_name("spectrum"))
        self.plot_shapes(place / folder.GALLERY)

    def _position(self, number: int) -> int:
        count = len(self.modes)
        whole = isinstance(number, int | np.integer) and not isinstance(number, bool)
        if not (whole and -count <= number < count):
            raise InputError(f"There is no mode {number!r}: give a number from 0 to {count - 1}.")
        return int(number) % count

    def _leading(self, count: int) -> list[int]:
        """The numbers of the non-constant modes that grow fastest or decay slowest, ascending."""
        numbers = [n for n, mode in enumerate(self.modes) if mode.k2] or range(len(self.modes))
        return sorted(sorted(numbers, key=lambda number: -self.modes[number].growth)[:count])

    def _draw(
        self, numbers: list[int], path: PathLike | None, title: str | None, with_curve: bool
    ) -> Figure | None:
        from femturing.studies.spectra.modes_plot import plot_modes

        if title is None:
            title = f"Modes of {problem_title(self.model, self.domain)}"
        submesh, shapes = self._space.submesh(), self._space.gather(self._vectors[numbers].T)

        def draw() -> Figure:
            assert submesh is not None and shapes is not None
            numbered = dict(zip(numbers, shapes.T, strict=True))
            return plot_modes(self, submesh, numbered, with_curve, path, title)

        return on_root(self._space.comm, draw)
