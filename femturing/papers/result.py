"""The outcome of a reproduction, and the folder that holds it."""

import json
import math
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from femturing.errors import InputError
from femturing.files import PathLike, write_text
from femturing.papers.catalogue import PAPERS
from femturing.papers.claims import Claim, as_csv, as_markdown, as_text, tally

KIND, FORMAT = "femturing reproduction", 1
MANIFEST, CSV, MARKDOWN = "reproduction.json", "claims.csv", "claims.md"
QUICK_NOTICE = (
    'Quick mode: rows marked "run smaller" come from smaller or shorter runs, and rows marked '
    '"skipped" were left out. Only the full mode tests them.'
)


@dataclass(frozen=True, repr=False)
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
        return {
            "quick": self.quick,
            "claims": [
                {key: _finite(value) for key, value in asdict(claim).items()}
                for claim in self.claims
            ],
            "figures": list(map(str, self.figures)),
            "folder": str(self.folder),
            "csv": str(self.folder / CSV),
            "markdown": str(self.folder / MARKDOWN),
        }

    def __str__(self) -> str:
        blocks = [f"{_heading(name)}\n\n{as_text(rows)}" for name, rows in self._by_paper().items()]
        tallies = [f"{name}: {tally(rows)}" for name, rows in self._by_paper().items()]
        tallies += [QUICK_NOTICE] if self.quick else []
        tallies.append(f"Tables and {len(self.figures)} figures: {self.folder / MARKDOWN}")
        return "\n\n".join([*blocks, "\n".join(tallies)])

    def __repr__(self) -> str:
        return f"<Reproduction of {', '.join(self._by_paper())}: {tally(self.claims)}>"

    def _repr_markdown_(self) -> str:
        return self._markdown(with_figures=False)

    def _markdown(self, with_figures: bool) -> str:
        blocks = ["# Published claims and computed results", *[QUICK_NOTICE] * self.quick]
        for name, rows in self._by_paper().items():
            blocks += [f"## {_heading(name)}", f"{tally(rows)}.", as_markdown(rows)]
            own = (path for path in self.figures if with_figures and path.parent.name == name)
            blocks += [f"![{path.stem}]({name}/{path.name})" for path in own]
        return "\n\n".join(blocks) + "\n"

    def _by_paper(self) -> dict[str, list[Claim]]:
        papers: dict[str, list[Claim]] = {}
        for claim in self.claims:
            papers.setdefault(claim.paper, []).append(claim)
        return papers


def open_folder(path: PathLike, quick: bool) -> Path:
    """Take a new or empty folder, or one that holds a reproduction in the same mode."""
    if not str(path):
        raise InputError("The name of the output folder is empty.")
    folder = Path(path).expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        is_empty = not any(folder.iterdir())
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot store a reproduction in {path}: {cause}.") from error
    if is_empty:
        _write(folder / MANIFEST, {"quick": quick})
    stored = _read(folder / MANIFEST)
    if stored is None:
        raise InputError(f"{path} is not empty and holds no reproduction. Choose another folder.")
    if stored.get("quick") != quick:
        raise InputError(
            f"{path} holds a {'full' if quick else 'quick'} reproduction, which this "
            f"{'quick' if quick else 'full'} one would replace. Choose another folder."
        )
    return folder


def store_paper(
    folder: Path, name: str, claims: Sequence[Claim], figures: Sequence[Path], quick: bool
) -> None:
    """Store one paper's rows, and write the tables of all the papers that `folder` holds."""
    (folder / name).mkdir(exist_ok=True)
    entries = Reproduction(list(claims), [], folder, quick).to_dict()["claims"]
    _write(folder / name / "claims.json", {"claims": entries, "figures": [f.name for f in figures]})
    whole = Reproduction([], [], folder, quick)
    for paper in PAPERS:
        stored = _read(folder / paper / "claims.json") or {}
        for row in stored.get("claims", ()):
            ours = math.nan if row["ours"] is None else row["ours"]
            whole.claims.append(Claim(**row | {"ours": ours}))
        whole.figures.extend(folder / paper / file for file in stored.get("figures", ()))
    write_text(folder / CSV, as_csv(whole.claims))
    write_text(folder / MARKDOWN, whole._markdown(with_figures=True))


def _heading(name: str) -> str:
    return f"{PAPERS[name].authors} ({PAPERS[name].model})"


def _finite(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write(path: Path, entries: dict[str, Any]) -> None:
    write_text(path, json.dumps({"kind": KIND, "format": FORMAT, **entries}, indent=2) + "\n")


def _read(path: Path) -> dict[str, Any] | None:
    try:
        entries = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(entries, dict) or entries.get("kind") != KIND:
        return None
    if entries.get("format") != FORMAT:
        raise InputError(f"{path} is not in format {FORMAT}. Upgrade femturing to open it.")
    return entries
