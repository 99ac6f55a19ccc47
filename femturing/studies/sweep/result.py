"""The result of a sweep, and reading it back."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femturing.core.errors import InputError
from femturing.core.files import PathLike, expanded
from femturing.core.store import DamagedError, Folder
from femturing.model import Model
from femturing.studies.sweep import folder as files
from femturing.studies.sweep.case import FAILED, PENDING, Case, text_table
from femturing.studies.sweep.grid import list_cases, read_vary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS, MOST_FAILURES = 40, 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep:
    """A case for each combination of the domains, the seeds and the values in `vary`."""

    model: Model
    vary: dict[str, list[float]]
    seeds: list[int]
    domains: list[str]
    settings: dict[str, Any]
    """What every run shares, as in `Run.settings`."""
    cases: list[Case]
    folder: Path

    @property
    def counts(self) -> dict[str, int]:
        """How many cases have each outcome; the commonest first."""
        return dict(Counter(case.outcome for case in self.cases).most_common())

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the simulated patterns over the predicted regimes. Any one rank may call it.

        With a path (.png, .pdf or .svg) the picture is saved. Without one, pyplot can show it.
        """
        from femturing.studies.sweep.plot import plot_phase_diagram

        return plot_phase_diagram(self, path)

    def to_dict(self) -> dict[str, Any]:
        """The outcome in JSON's types."""
        return {
            "model": self.model.to_dict(),
            "vary": self.vary,
            "seeds": self.seeds,
            "domains": self.domains,
            "counts": self.counts,
            "cases": [case.to_dict() for case in self.cases],
            "folder": str(self.folder),
        }

    def __str__(self) -> str:
        axes = {"seed": len(self.seeds), "domain": len(self.domains)}
        table = text_table(self.cases[:MOST_ROWS], [name for name in axes if axes[name] > 1])
        return "\n".join([self._heading(), "", *table, "", *self._remarks()])

    def __repr__(self) -> str:
        return f"<Sweep of {self.model.title}: {len(self.cases)} cases in {self.folder}>"

    def _repr_html_(self) -> str:
        from femturing.plots.notebook import result_html

        return result_html(self)

    def _heading(self) -> str:
        where = self.domains[0] if len(self.domains) == 1 else f"{len(self.domains)} domains"
        counts = ", ".join(f"{count} {outcome}" for outcome, count in self.counts.items())
        size = f"{len(self.cases)} case{'s' * (len(self.cases) > 1)}"
        return f"Sweep of {self.model.title} on {where}, {size}: {counts}"

    def _remarks(self) -> list[str]:
        lines = []
        if len(self.cases) > MOST_ROWS:
            lines.append(f"These are the first {MOST_ROWS} cases; {files.TABLE} has them all.")
        failed = [case for case in self.cases if case.status == FAILED]
        for case in failed[:MOST_FAILURES]:
            lines.append(f"Case {case.number} failed: {' '.join(case.message.split())}")
        if len(failed) > MOST_FAILURES:
            lines.append(f"{files.TABLE} has the cause of each of the {len(failed)} failures.")
        if noted := [case for case in self.cases if case.notes]:
            first = noted[0]
            lines.append(f"Cases with notes: {len(noted)}. Case {first.number}: {first.notes[0]}")
        if PENDING in self.counts:
            lines.append("Start the same sweep again to run the pending cases.")
        return [*lines, f"Folder: {self.folder}"]


def load_sweep(path: PathLike) -> Sweep:
    """Read a sweep folder, also while it runs or after it was killed. Any one rank may call it."""
    folder = Folder(files.SWEEP, expanded(path))
    manifest = folder.read()
    model = files.read_model(folder.path, manifest)
    try:
        vary = read_vary(model, {axis["name"]: axis["values"] for axis in manifest["vary"]})
    except InputError as error:
        raise DamagedError(f"{folder.manifest} is damaged: {error}") from None
    domains = [domain["description"] for domain in manifest["domains"]]
    planned = list_cases(vary, manifest["seeds"], domains)
    return Sweep(
        model=model,
        vary=vary,
        seeds=manifest["seeds"],
        domains=domains,
        settings=manifest["settings"],
        cases=[files.read_case(folder.path, case, model.species) for case in planned],
        folder=folder.path,
    )
