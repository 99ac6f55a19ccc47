"""The outcome of a reproduction."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from femturing.app.papers.catalogue import PAPERS
from femturing.app.papers.claims import Claim, as_markdown, as_text, tally

CSV, MARKDOWN = "claims.csv", "claims.md"
QUICK_NOTICE = (
    'Quick mode: rows marked "run smaller" come from smaller or shorter runs, and rows marked '
    '"skipped" were left out. Only the full mode tests them.'
)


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
            "claims": [claim_entries(claim) for claim in self.claims],
            "figures": list(map(str, self.figures)),
            "folder": str(self.folder),
            "csv": str(self.folder / CSV),
            "markdown": str(self.folder / MARKDOWN),
        }

    def __str__(self) -> str:
        papers = _by_paper(self.claims)
        blocks = [f"{_heading(name)}\n\n{as_text(rows)}" for name, rows in papers.items()]
        tallies = [f"{name}: {tally(rows)}" for name, rows in papers.items()]
        if self.quick:
            tallies.append(QUICK_NOTICE)
        tallies.append(f"Tables and {len(self.figures)} figures: {self.folder / MARKDOWN}")
        return "\n\n".join([*blocks, "\n".join(tallies)])

    def __repr__(self) -> str:
        return f"<Reproduction of {', '.join(_by_paper(self.claims))}: {tally(self.claims)}>"

    def _repr_markdown_(self) -> str:
        return markdown_page(self.claims, [], self.quick)


def claim_entries(claim: Claim) -> dict[str, Any]:
    """In JSON's types: a number that is not finite becomes None."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in asdict(claim).items()
    }


def markdown_page(claims: list[Claim], figures: list[Path], quick: bool) -> str:
    blocks = ["# Published claims and computed results"]
    if quick:
        blocks.append(QUICK_NOTICE)
    for name, rows in _by_paper(claims).items():
        blocks += [f"## {_heading(name)}", f"{tally(rows)}.", as_markdown(rows)]
        own = (path for path in figures if path.parent.name == name)
        blocks += [f"![{path.stem}]({name}/{path.name})" for path in own]
    return "\n\n".join(blocks) + "\n"


def _by_paper(claims: list[Claim]) -> dict[str, list[Claim]]:
    papers: dict[str, list[Claim]] = {}
    for claim in claims:
        papers.setdefault(claim.paper, []).append(claim)
    return papers


def _heading(name: str) -> str:
    return f"{PAPERS[name].authors} ({PAPERS[name].model})"
