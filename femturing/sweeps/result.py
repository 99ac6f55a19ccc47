"""The result of a sweep, and reading it back."""

from __future__ import annotations

import base64
import html
import io
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femturing.errors import InputError
from femturing.files import PathLike
from femturing.model import Model, load_model
from femturing.sweeps import folder as files
from femturing.sweeps.case import FAILED, PENDING, Case
from femturing.sweeps.grid import list_cases
from femturing.sweeps.table import html_table, plain_table, short_rows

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
        from femturing.plots.phase_diagram import plot_phase_diagram

        return plot_phase_diagram(self, path)

    def to_dict(self) -> dict[str, Any]:
        """The outcome in JSON's types."""
        model = self.model
        return {
            "model": {
                "name": model.name,
                "preset": model.preset,
                "parameters": {**model.parameters},
            },
            "vary": self.vary,
            "seeds": self.seeds,
            "domains": self.domains,
            "counts": self.counts,
            "cases": [case.to_dict() for case in self.cases],
            "folder": str(self.folder),
        }

    def __str__(self) -> str:
        table = plain_table(self._rows())
        return "\n".join([self._heading(), "", *table, "", *self._remarks()])

    def __repr__(self) -> str:
        return f"<Sweep of {self.model.title}: {len(self.cases)} cases in {self.folder}>"

    def _repr_html_(self) -> str:
        from femturing.plots.phase_diagram import phase_figure

        picture = io.BytesIO()
        phase_figure(self, shown=False).savefig(picture, format="png", dpi=100)
        source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        remarks = "<br>".join(map(html.escape, self._remarks()))
        return (
            f"<div><p><b>{html.escape(self._heading())}</b></p>"
            f'<img alt="Phase diagram" style="max-width:100%" src="{source}">'
            f"{html_table(self._rows())}<p>{remarks}</p></div>"
        )

    def _heading(self) -> str:
        where = self.domains[0] if len(self.domains) == 1 else f"{len(self.domains)} domains"
        counts = ", ".join(f"{count} {outcome}" for outcome, count in self.counts.items())
        size = f"{len(self.cases)} case{'s' * (len(self.cases) > 1)}"
        return f"Sweep of {self.model.title} on {where}, {size}: {counts}"

    def _rows(self) -> list[list[str]]:
        axes = {"seed": len(self.seeds), "domain": len(self.domains)}
        return short_rows(self.cases[:MOST_ROWS], [name for name in axes if axes[name] > 1])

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
    folder = Path(path).expanduser().absolute()
    entries = files.read_manifest(folder)
    try:
        vary = {name: [*map(float, values)] for name, values in entries["vary"].items()}
        seeds = [*map(int, entries["seeds"])]
        domains = [str(domain["description"]) for domain in entries["domains"]]
        settings, planned = dict(entries["settings"]), list_cases(vary, seeds, domains)
        if not planned:
            raise ValueError("it has no cases")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / files.MANIFEST} is damaged: {error}.") from None
    return Sweep(
        model=load_model(folder / files.MODEL),
        vary=vary,
        seeds=seeds,
        domains=domains,
        settings=settings,
        cases=[files.read_case(folder, case) for case in planned],
        folder=folder,
    )
