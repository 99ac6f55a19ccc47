"""What a paper's script works with: it adds claims, makes runs and draws figures."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import femturing.core.backend  # noqa: F401

from mpi4py import MPI

from femturing.app.papers.claims import Claim, Verdict
from femturing.app.papers.figures import draw_sequence
from femturing.core.errors import FemturingError, InputError
from femturing.core.files import write_text
from femturing.core.parallel import from_root, on_root
from femturing.core.store import versions
from femturing.model import Model, load_model
from femturing.plots.figures import save_figure
from femturing.studies.run import Run, load_run
from femturing.studies.run.folder import read_manifest
from femturing.studies.run.simulation import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REQUEST = "request.json"
RUN_DEFAULTS: dict[str, Any] = {"method": "auto", "snapshots": 10}


class Plottable(Protocol):
    def plot(self, path: Path, /) -> object: ...


class Study:
    """One paper's reproduction, stored in `folder`. Every rank makes every call."""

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
            self._add(title, "", "", "failed", note=f"{cause}{error}")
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
        self, claim: str, published: float, ours: float, tolerance: float, note: str = ""
    ) -> None:
        """A number, which agrees if it is within the absolute `tolerance` of the published one."""
        verdict: Verdict = "agrees" if abs(ours - published) <= tolerance else "differs"
        self._add(claim, float(published), float(ours), verdict, note, float(tolerance))

    def statement(
        self, claim: str, published: str, ours: str, agrees: bool, note: str = ""
    ) -> None:
        self._add(claim, published, ours, "agrees" if agrees else "differs", note)

    def finding(self, claim: str, ours: float | str, note: str = "") -> None:
        """A result for which the paper gives nothing to compare with."""
        self._add(claim, "", ours if isinstance(ours, str) else float(ours), "unpublished", note)

    def skip(self, claim: str, published: float | str = "") -> None:
        """A claim that quick mode leaves out."""
        self._add(claim, published, "", "skipped")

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
        run = simulate(model, domain, out=folder, overwrite=True, comm=self.comm, **options)
        if run.status == "interrupted":
            raise KeyboardInterrupt
        if request is not None:
            on_root(self.comm, lambda: write_text(folder / REQUEST, request))
        return run

    def figure(
        self,
        name: str,
        source: "Plottable | Callable[[Figure], object]",
        size: tuple[float, float] = (6.4, 4.4),
    ) -> None:
        """Save NAME.png: a result's own plot, or what a function draws on a figure of `size`.

        The function runs on rank 0 alone, so it must not communicate.
        """
        from matplotlib.figure import Figure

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
        """Save NAME.png, with a labelled panel for each run, or each (run, snapshot's index)."""
        path = self.folder / f"{name}.png"
        draw_sequence(path, runs, title, species, columns, self.comm)
        self.figures.append(path)

    def _add(
        self,
        claim: str,
        published: float | str,
        ours: float | str,
        verdict: Verdict,
        note: str = "",
        tolerance: float | None = None,
    ) -> None:
        row = Claim(
            paper=self.folder.name,
            claim=claim,
            published=published,
            ours=ours,
            verdict=verdict,
            tolerance=tolerance,
            smaller=self._smaller and verdict not in ("skipped", "failed"),
            note=note,
        )
        self.claims.append(row)

    def _say(self, text: str) -> None:
        if self._progress is not None and self.comm.rank == 0:
            self._progress(f"{self.folder.name}: {text}")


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
