"""The table of claims, and its forms as text, Markdown and CSV."""

import csv
import io
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from typing import Literal

type Verdict = Literal["agrees", "differs", "unpublished", "skipped", "failed"]

HEADINGS = ("Claim", "Published", "Ours", "Verdict", "Note")


@dataclass(frozen=True)
class Claim:
    """One row: what a paper says, beside what its equations give.

    The verdict is "unpublished" where the paper gives nothing to compare with, "skipped" for a
    claim that quick mode leaves out, and "failed" if the computation raised an error.
    """

    paper: str
    claim: str
    published: float | str
    ours: float | str
    verdict: Verdict
    tolerance: float | None = None
    smaller: bool = False
    """Quick mode computed it on a smaller problem than the full reproduction does."""
    note: str = ""

    def cells(self) -> tuple[str, ...]:
        within = "" if self.tolerance is None else f"Tolerance {self.tolerance:.2g}."
        verdict = self.verdict + (" (run smaller)" if self.smaller else "")
        values = _shown(self.published, 11), _shown(self.ours, self._digits())
        return self.claim, *values, verdict, f"{self.note} {within}".strip()

    def _digits(self) -> int:
        """Enough to compare with every published digit."""
        published = re.sub(r"\D", "", _shown(self.published, 11)).lstrip("0")
        return max(6, len(published)) if isinstance(self.published, float) else 6


def tally(claims: Sequence[Claim]) -> str:
    counts = Counter(claim.verdict for claim in claims)
    parts = [f"{counts['agrees']} agree", f"{counts['differs']} differ"]
    parts += [f"{counts[v]} {v}" for v in ("unpublished", "skipped", "failed") if counts[v]]
    smaller = sum(claim.smaller for claim in claims)
    return ", ".join(parts) + (f"; {smaller} run smaller" if smaller else "")


def as_text(claims: Sequence[Claim], widths: Sequence[int] = (40, 19, 22, 13)) -> str:
    lines = []
    for *cells, note in ((*HEADINGS[:-1], ""), *(claim.cells() for claim in claims)):
        columns = [textwrap.wrap(cell, width) for cell, width in zip(cells, widths, strict=True)]
        for row in range(max(map(len, columns))):
            parts = ("".join(column[row : row + 1]) for column in columns)
            lines.append("  ".join(map(str.ljust, parts, widths)).rstrip())
        if not note.startswith("Tolerance"):
            lines += textwrap.wrap(note, 100, initial_indent="    ", subsequent_indent="    ")
    lines.insert(1, "  ".join("-" * width for width in widths))
    return "\n".join(lines)


def as_markdown(claims: Sequence[Claim]) -> str:
    lines = ["| " + " | ".join(HEADINGS) + " |", "|---" * len(HEADINGS) + "|"]
    for claim in claims:
        cells = [re.sub(r"([\\`*_\[\]<|])", r"\\\1", " ".join(c.split())) for c in claim.cells()]
        if claim.verdict in ("differs", "failed"):
            cells[3] = f"**{cells[3]}**"
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def as_csv(claims: Sequence[Claim]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(field.name for field in fields(Claim))
    writer.writerows(map(_inert, astuple(claim)) for claim in claims)
    return text.getvalue()


def _inert(value: object) -> object:
    """A spreadsheet would evaluate text that starts like a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _shown(value: float | str, digits: int) -> str:
    return value if isinstance(value, str) else f"{value:.{digits}g}"
