"""The papers, and the table of their claims as text and as Markdown."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any, Literal

from femturing.core.errors import InputError, unknown
from femturing.core.store import plain


@dataclass(frozen=True)
class Paper:
    name: str
    """Also the module in this package that has its `reproduce(study)`."""
    model: str
    authors: str


PAPERS = {
    paper.name: paper
    for paper in (
        Paper("wei", "leslie-gower", "Wei, Wang and Yuan"),
        Paper("sun", "quadratic-mortality", "Sun, Li, Jin, Zhang and Zhou"),
        Paper("li", "double-allee", "Li and Li"),
        Paper("cai", "weak-allee", "Cai, Banerjee, Kang and Wang"),
        Paper("shao", "cross-diffusion", "Shao, Meng and Xu"),
    )
}


def choose_papers(names: str | Iterable[str]) -> list[Paper]:
    known = {name: [paper] for paper in PAPERS.values() for name in (paper.name, paper.model)}
    known["all"] = list(PAPERS.values())
    chosen = []
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        if str(name).lower() not in known:
            raise unknown("paper", str(name), known)
        chosen += known[name.lower()]
    if not chosen:
        raise InputError(f"Name at least one paper: {', '.join(known)}.")
    return list(dict.fromkeys(chosen))


type Verdict = Literal["agrees", "differs", "unpublished", "skipped", "failed"]

HEADINGS = ("Claim", "Published", "Ours", "Verdict", "Note")
WIDTHS = (40, 19, 22, 13)  # in plain text, where the note goes under its row
CSV, MARKDOWN = "claims.csv", "claims.md"
QUICK_NOTICE = (
    'Quick mode: rows marked "run smaller" come from smaller or shorter runs, and rows marked '
    '"skipped" were left out. Only the full mode tests them.'
)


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
    resolved: bool | None = None
    """Whether every run behind it had a fine enough mesh. None if it rests on no run."""
    advice: str | None = None
    """Options that should resolve those runs, if they are not resolved."""


@dataclass(frozen=True, repr=False, kw_only=True)
class Reproduction:
    """The claims of one or more papers, each beside our result, and the figures in `folder`."""

    claims: list[Claim]
    figures: list[Path]
    folder: Path
    quick: bool

    @property
    def failed(self) -> list[Claim]:
        """The computations that raised an error. A claim that differs is not a failure."""
        return [claim for claim in self.claims if claim.verdict == "failed"]

    def to_dict(self) -> dict[str, Any]:
        """The outcome in JSON's types, with the paths of the two tables."""
        return {
            "quick": self.quick,
            "claims": [plain(asdict(claim)) for claim in self.claims],
            "figures": list(map(str, self.figures)),
            "folder": str(self.folder),
            "csv": str(self.folder / CSV),
            "markdown": str(self.folder / MARKDOWN),
        }

    def __str__(self) -> str:
        papers = _by_paper(self.claims)
        blocks = [f"{_heading(name)}\n\n{_as_text(rows)}" for name, rows in papers.items()]
        tallies = [f"{name}: {_tally(rows)}" for name, rows in papers.items()]
        if self.quick:
            tallies.append(QUICK_NOTICE)
        tallies.append(f"Tables and {len(self.figures)} figures: {self.folder / MARKDOWN}")
        return "\n\n".join([*blocks, "\n".join(tallies)])

    def __repr__(self) -> str:
        return f"<Reproduction of {', '.join(_by_paper(self.claims))}: {_tally(self.claims)}>"

    def _repr_markdown_(self) -> str:
        return markdown_page(self.claims, [], self.quick)


def markdown_page(claims: list[Claim], figures: list[Path], quick: bool) -> str:
    blocks = ["# Published claims and computed results"]
    if quick:
        blocks.append(QUICK_NOTICE)
    for name, rows in _by_paper(claims).items():
        blocks += [f"## {_heading(name)}", f"{_tally(rows)}.", as_markdown(rows)]
        own = (path for path in figures if path.parent.name == name)
        blocks += [f"![{path.stem}]({name}/{path.name})" for path in own]
    return "\n\n".join(blocks) + "\n"


def as_markdown(claims: Sequence[Claim]) -> str:
    lines = ["| " + " | ".join(HEADINGS) + " |", "|---" * len(HEADINGS) + "|"]
    for claim in claims:
        cells = [re.sub(r"([\\`*_\[\]<|])", r"\\\1", " ".join(c.split())) for c in _cells(claim)]
        if claim.verdict in ("differs", "failed"):
            cells[3] = f"**{cells[3]}**"
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def _as_text(claims: Sequence[Claim]) -> str:
    lines = [*_text_row(HEADINGS[:-1]), "  ".join("-" * width for width in WIDTHS)]
    for claim in claims:
        *cells, note = _cells(claim)
        lines += _text_row(cells)
        if claim.note:  # A tolerance alone is not worth a line.
            lines += textwrap.wrap(note, 100, initial_indent="    ", subsequent_indent="    ")
    return "\n".join(lines)


def _text_row(cells: Sequence[str]) -> list[str]:
    columns = [textwrap.wrap(cell, width) for cell, width in zip(cells, WIDTHS, strict=True)]
    lines = zip_longest(*columns, fillvalue="")
    return ["  ".join(map(str.ljust, parts, WIDTHS)).rstrip() for parts in lines]


def _tally(claims: Sequence[Claim]) -> str:
    counts = Counter(claim.verdict for claim in claims)
    parts = [f"{counts['agrees']} agree", f"{counts['differs']} differ"]
    parts += [f"{counts[v]} {v}" for v in ("unpublished", "skipped", "failed") if counts[v]]
    marks = Counter(mark for claim in claims for mark in _marks(claim))
    return ", ".join(parts) + "".join(f"; {count} {mark}" for mark, count in marks.items())


def _marks(claim: Claim) -> list[str]:
    return ["run smaller"] * claim.smaller + ["not resolved"] * (claim.resolved is False)


def _cells(claim: Claim) -> tuple[str, ...]:
    published, digits = _shown(claim.published, 11), 6
    if not isinstance(claim.published, str):  # Ours must have every published digit.
        digits = max(digits, len(re.sub(r"\D", "", published).lstrip("0")))
    within = "" if claim.tolerance is None else f"Tolerance {claim.tolerance:.2g}."
    verdict = claim.verdict + "".join(f" ({mark})" for mark in _marks(claim))
    note = f"{claim.note} {within}".strip()
    return claim.claim, published, _shown(claim.ours, digits), verdict, note


def _shown(value: float | str, digits: int) -> str:
    return value if isinstance(value, str) else f"{value:.{digits}g}"


def _by_paper(claims: list[Claim]) -> dict[str, list[Claim]]:
    papers: dict[str, list[Claim]] = {}
    for claim in claims:
        papers.setdefault(claim.paper, []).append(claim)
    return papers


def _heading(name: str) -> str:
    return f"{PAPERS[name].authors} ({PAPERS[name].model})"
