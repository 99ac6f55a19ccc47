"""The table of claims, and its forms as text and as Markdown."""

import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

type Verdict = Literal["agrees", "differs", "unpublished", "skipped", "failed"]

HEADINGS = ("Claim", "Published", "Ours", "Verdict", "Note")
WIDTHS = (40, 19, 22, 13)  # in plain text, where the note goes under its row


@dataclass(frozen=True, kw_only=True)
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


def tally(claims: Sequence[Claim]) -> str:
    counts = Counter(claim.verdict for claim in claims)
    parts = [f"{counts['agrees']} agree", f"{counts['differs']} differ"]
    parts += [f"{counts[v]} {v}" for v in ("unpublished", "skipped", "failed") if counts[v]]
    smaller = sum(claim.smaller for claim in claims)
    return ", ".join(parts) + (f"; {smaller} run smaller" if smaller else "")


def as_text(claims: Sequence[Claim]) -> str:
    lines = []
    for *cells, note in ((*HEADINGS[:-1], ""), *(_cells(claim) for claim in claims)):
        columns = [textwrap.wrap(cell, width) for cell, width in zip(cells, WIDTHS, strict=True)]
        for row in range(max(map(len, columns))):
            parts = ("".join(column[row : row + 1]) for column in columns)
            lines.append("  ".join(map(str.ljust, parts, WIDTHS)).rstrip())
        if not note.startswith("Tolerance"):
            lines += textwrap.wrap(note, 100, initial_indent="    ", subsequent_indent="    ")
    lines.insert(1, "  ".join("-" * width for width in WIDTHS))
    return "\n".join(lines)


def as_markdown(claims: Sequence[Claim]) -> str:
    lines = ["| " + " | ".join(HEADINGS) + " |", "|---" * len(HEADINGS) + "|"]
    for claim in claims:
        cells = [re.sub(r"([\\`*_\[\]<|])", r"\\\1", " ".join(c.split())) for c in _cells(claim)]
        if claim.verdict in ("differs", "failed"):
            cells[3] = f"**{cells[3]}**"
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def _cells(claim: Claim) -> tuple[str, ...]:
    published, digits = _shown(claim.published, 11), 6
    if not isinstance(claim.published, str):  # Ours must have every published digit.
        digits = max(digits, len(re.sub(r"\D", "", published).lstrip("0")))
    within = "" if claim.tolerance is None else f"Tolerance {claim.tolerance:.2g}."
    verdict = claim.verdict + (" (run smaller)" if claim.smaller else "")
    note = f"{claim.note} {within}".strip()
    return claim.claim, published, _shown(claim.ours, digits), verdict, note


def _shown(value: float | str, digits: int) -> str:
    return value if isinstance(value, str) else f"{value:.{digits}g}"
