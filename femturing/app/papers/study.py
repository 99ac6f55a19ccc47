"""What a paper's script works with: it adds claims, makes runs and draws figures."""

import json
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import femturing.core.backend  # noqa: F401

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from mpi4py import MPI

from femturing.app.papers.claims import Claim, Verdict
from femturing.core.errors import FemturingError, FemturingWarning, InputError
from femturing.core.files import write_text
from femturing.core.parallel import from_root, on_root
from femturing.core.store import versions
from femturing.model import Model, load_model
from femturing.plots.field import draw_field, uniform_value, value_limits, without_rounding
from femturing.plots.figures import save_figure
from femturing.plots.style import INK, add_heading, style_bar
from femturing.studies.run import Run, load_run, space_of, state_of
from femturing.studies.run.folder import read_manifest
from femturing.studies.run.simulation import simulate
from femturing.theory import Dispersion, select_equilibrium
from femturing.theory.dispersion_plot import draw_dispersion
from femturing.theory.regimes import RegimeMap
from femturing.theory.regimes_plot import draw_regime_map

REQUEST = "request.json"
RUN_DEFAULTS: dict[str, Any] = {"method": "auto", "snapshots": 10}
PANEL_INCHES = (3.9, 3.55)
MESH_WARNINGS = "This run is not resolved|The mesh is too coarse"


class Plottable(Protocol):
    def plot(self, path: Path, /) -> object: ...


class Study:
    """One paper's reproduction, stored in `folder`. Every rank makes every call.

    A claim names the `runs` that it rests on, and its row says if they are not resolved.
    """

    def __init__(
        self,
        folder: Path,
        quick: bool = False,
        comm: MPI.Comm | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> None:
        self.folder, self.quick = Path(folder), quick
        self.comm = MPI.COMM_WORLD if comm is None else comm
        self.claims: list[Claim] = []
        self.figures: list[Path] = []
        self._progress = progress
        self._smaller = False

    @contextmanager
    def part(self, title: str) -> Iterator[None]:
        """Claims that are computed together. An error in the block becomes a "failed" row."""
        smaller = self._smaller
        try:
            yield
        except Exception as error:
            # PETSc wraps a Ctrl-C that arrives during a callback.
            if isinstance(stop := error.__cause__ or error.__context__, KeyboardInterrupt):
                raise stop from None
            cause = "" if isinstance(error, FemturingError) else f"{type(error).__name__}: "
            self._add(title, "failed", note=f"{cause}{error}")
        finally:
            self._smaller = smaller

    def parts(self, parts: Mapping[str, Callable[..., None]], *arguments: object) -> None:
        """Call each function with this study and `arguments`, as the part that has its title."""
        for title, claims in parts.items():
            with self.part(title):
                claims(self, *arguments)

    def size[T](self, full: T, quick: T) -> T:
        """Choose by mode. In quick mode, the rest of this part's rows say "run smaller"."""
        self._smaller |= self.quick
        return quick if self.quick else full

    def number(
        self,
        claim: str,
        published: float,
        ours: float,
        tolerance: float,
        note: str = "",
        runs: Sequence[Run] = (),
    ) -> None:
        """A number, which agrees if it is within the absolute `tolerance` of the published one."""
        verdict: Verdict = "agrees" if abs(ours - published) <= tolerance else "differs"
        published, ours, tolerance = float(published), float(ours), float(tolerance)
        self._add(claim, verdict, note, runs, published=published, ours=ours, tolerance=tolerance)

    def statement(
        self,
        claim: str,
        published: str,
        ours: str,
        agrees: bool,
        note: str = "",
        runs: Sequence[Run] = (),
    ) -> None:
        verdict: Verdict = "agrees" if agrees else "differs"
        self._add(claim, verdict, note, runs, published=published, ours=ours)

    def finding(
        self, claim: str, ours: float | str, note: str = "", runs: Sequence[Run] = ()
    ) -> None:
        """A result for which the paper gives nothing to compare with."""
        ours = ours if isinstance(ours, str) else float(ours)
        self._add(claim, "unpublished", note, runs, ours=ours)

    def skip(self, claim: str, published: float | str = "") -> None:
        """A claim that quick mode leaves out."""
        self._add(claim, "skipped", published=published)

    def run(self, name: str, model: Model | str, domain: Any = None, **options: Any) -> Run:
        """`simulate` into runs/NAME, unless that holds a finished run of the same request."""
        model, folder = load_model(model), self.folder / "runs" / name
        options = RUN_DEFAULTS | options
        request = from_root(self.comm, lambda: _describe(model, domain, options))
        if from_root(self.comm, lambda: _is_stored(folder, request)):
            with suppress(InputError):  # A damaged run is made again.
                run = load_run(folder, comm=self.comm)
                self._say(f"{name} is already stored")
                return run
        self._say(f"simulating {name}")
        on_root(self.comm, lambda: (folder / REQUEST).unlink(missing_ok=True))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", MESH_WARNINGS, FemturingWarning)  # The rows say it.
            run = simulate(model, domain, out=folder, overwrite=True, comm=self.comm, **options)
        if run.status == "interrupted":
            raise KeyboardInterrupt
        if request is not None:
            on_root(self.comm, lambda: write_text(folder / REQUEST, request))
        return run

    def figure(
        self,
        name: str,
        source: Plottable | Callable[[Figure], object],
        size: tuple[float, float] = (6.4, 4.4),
    ) -> None:
        """Save NAME.png: a result's own plot, or what a function draws on a figure of `size`.

        The function runs on rank 0 alone, so it must not communicate.
        """
        path = self.folder / f"{name}.png"

        def draw() -> None:
            if callable(source):
                figure = Figure(figsize=size, layout="constrained")
                source(figure)
                save_figure(figure, path)
            else:
                source.plot(path)

        # Results on a mesh gather their fields as they plot; the theory's know nothing of MPI.
        if callable(source) or type(source).__module__.startswith("femturing.theory"):
            on_root(self.comm, draw)
        else:
            draw()
        self.figures.append(path)

    def series(
        self,
        name: str,
        runs: Mapping[str, Run | tuple[Run, int]],
        title: str = "",
        species: str | None = None,
        columns: int | None = None,
    ) -> None:
        """Save NAME.png, with a labelled panel for each run, or each (run, snapshot's index).

        It shows one species, by default the first, with a colour scale for each panel.
        """
        path = self.folder / f"{name}.png"
        panels = []
        for label, entry in runs.items():
            run, index = entry if isinstance(entry, tuple) else (entry, None)
            shown = species or run.model.species[0]
            gathered = space_of(run).gather(state_of(run, index))
            values = None if gathered is None else gathered[:, run.model.species.index(shown)]
            is_judged = index is None and shown == run.model.species[0]
            if values is not None and is_judged and run.pattern.kind == "uniform":
                # What is left of the noise would fill the colour scale, like a pattern.
                values = np.full_like(values, values.mean())
            first_size = float(np.abs(run.series[f"{shown}_max"][0]))
            panels.append((label, shown, space_of(run).submesh(), values, first_size))

        def draw() -> None:
            across = columns or math.ceil(len(panels) / math.ceil(len(panels) / 4))
            down = math.ceil(len(panels) / across)
            width, height = PANEL_INCHES
            layout = ConstrainedLayoutEngine(h_pad=0.09, w_pad=0.07, compress=True)
            figure = Figure(figsize=(across * width, down * height + 0.3), layout=layout)
            add_heading(figure, title)
            for place, (label, shown, submesh, values, scale) in enumerate(panels, 1):
                assert submesh is not None and values is not None
                axes = figure.add_subplot(down, across, place)
                limits, level = value_limits(values, scale), uniform_value(values, scale)
                colours = draw_field(axes, submesh, without_rounding(values, scale), limits=limits)
                flat = "" if level is None else f"\n{shown} = {level:.6g} everywhere"
                axes.set_title(label + flat, size=10.5, color=INK)
                if colours is None:
                    axes.set_ylabel(shown, style="italic")
                else:
                    bar = figure.colorbar(colours, ax=axes, shrink=0.85, pad=0.02)
                    bar.ax.set_title(shown, style="italic", size=10, color=INK)
                    bar.ax.ticklabel_format(axis="y", useOffset=False)
                    style_bar(bar, size=8)
            save_figure(figure, path)

        on_root(self.comm, draw)
        self.figures.append(path)

    def dispersion(
        self,
        states: Mapping[str, Dispersion],
        size: tuple[float, float],
        rows: int = 1,
        title_size: int | None = None,
        **legend: Any,
    ) -> None:
        """Save dispersion.png, with a panel for each titled state."""

        def draw(figure: Figure) -> None:
            panels = figure.subplots(rows, len(states) // rows).flat
            for axes, (title, state) in zip(panels, states.items(), strict=True):
                draw_dispersion(axes, state)
                axes.set_title(title, {"size": title_size} if title_size else None)
                axes.legend(frameon=False, **legend)

        self.figure("dispersion", draw, size)

    def regimes(self, regimes: RegimeMap, runs: Iterable[tuple[float, float]], title: str) -> None:
        """Save fig1-regimes.png, with a dot for each run."""

        def draw(figure: Figure) -> None:
            axes = figure.add_subplot(title=title)
            handles = draw_regime_map(axes, regimes)
            handles += axes.plot(*zip(*runs, strict=True), "ko", markersize=3.5, label="simulated")
            axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)

        self.figure("fig1-regimes", draw, (8, 5))

    def _add(
        self, claim: str, verdict: Verdict, note: str = "", runs: Sequence[Run] = (), **cells: Any
    ) -> None:
        smaller = self._smaller and verdict not in ("skipped", "failed")
        cells = {"paper": self.folder.name, "published": "", "ours": ""} | cells
        coarse = [run for run in runs if not run.resolution.resolved]
        if runs:
            cells["resolved"] = not coarse
        if coarse:
            # The finest run sees most of what has to be resolved.
            cells["advice"] = min(coarse, key=lambda run: run.domain.mesh_size).resolution.advice
            note = f"{note} {_too_coarse(coarse)} Try {cells['advice']}.".lstrip()
        self.claims.append(Claim(claim=claim, verdict=verdict, smaller=smaller, note=note, **cells))

    def _say(self, text: str) -> None:
        if self._progress is not None and self.comm.rank == 0:
            self._progress(f"{self.folder.name}: {text}")


def draw_curves(
    axes: Axes, models: Mapping[str, Model], k2_max: float, determinant: bool = False
) -> None:
    """For each labelled model, the growth rate or det(J - k² D) against k²."""
    k2 = np.linspace(0, k2_max, 400)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(models)))
    axes.axhline(0, color="0.45", linewidth=0.8)
    for (label, model), colour in zip(models.items(), colours, strict=True):
        state = select_equilibrium(model)
        values = state.eigenvalues(k2).prod(axis=1).real if determinant else state.growth(k2)
        axes.plot(k2, values, color=colour, label=label)
    axes.set(xlim=(0, k2_max), xlabel="squared wavenumber $k^2$")
    axes.set_ylabel("det$(J - k^2 D)$" if determinant else "growth rate")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)


def snapshot_panels(run: Run, indices: Iterable[int]) -> dict[str, tuple[Run, int]]:
    """Snapshots labelled with their times, for `Study.series`."""
    return {f"t = {run.times[index]:g}": (run, index) for index in indices}


def _too_coarse(runs: Sequence[Run]) -> str:
    *others, last = dict.fromkeys(f"{run.domain.mesh_size:.3g}" for run in runs)
    sizes = f"sizes {', '.join(others)} and {last}" if others else f"size {last}"
    subject = f"run at mesh {sizes} is" if len(runs) == 1 else f"runs at mesh {sizes} are"
    return f"The {subject} not resolved."


def _describe(model: Model, domain: Any, options: Mapping[str, Any]) -> str | None:
    """All that decides a run's outcome, or None if some of it cannot be written down."""

    def stored_run(value: Any) -> str:
        if isinstance(value, Run) and value.folder is not None:
            return str(read_manifest(value.folder)["id"])
        raise TypeError

    request = {"model": model.to_toml(), "domain": domain, "versions": versions(), **options}
    try:
        return json.dumps(request, indent=2, sort_keys=True, default=stored_run) + "\n"
    except TypeError:
        return None


def _is_stored(folder: Path, request: str | None) -> bool:
    """The request is written last, so it marks a run that finished."""
    try:
        return (folder / REQUEST).read_text(encoding="utf-8") == request
    except (OSError, ValueError):
        return False
