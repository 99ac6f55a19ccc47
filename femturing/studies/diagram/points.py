"""The points and branches of a diagram."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from femturing.solvers.continuation.problem import Kind
from femturing.solvers.continuation.records import Progress, Record
from femturing.studies.run.series import MEASURES, Statistics

COLUMNS = ("number", "branch", "kind", "value", "unstable", "complete", "multiplicity", "frequency")
NAMES = {"regular": "point", "fold": "fold", "branch": "branch point", "hopf": "Hopf point"}


@dataclass(frozen=True)
class Point:
    """One steady state. `Diagram.fields` gives its values."""

    number: int
    branch: int
    kind: Kind
    value: float
    """Of the parameter."""
    unstable: int
    """How many eigenvalues grow, without those that cross here."""
    complete: bool
    """False if `unstable` is only a lower bound."""
    multiplicity: int
    """How many eigenvalues, or complex pairs, cross here: 0 at a regular point."""
    frequency: float
    """The angular frequency at a Hopf point, else 0."""
    species: dict[str, Statistics]

    @property
    def stable(self) -> bool:
        """Whether nothing grows. False if the search for eigenvalues gave up."""
        return self.complete and not self.unstable

    def to_dict(self) -> dict[str, Any]:
        """In JSON's types."""
        return asdict(self)

    def __str__(self) -> str:
        return (
            f"{NAMES[self.kind]} {self.number} on branch {self.branch} at {self.value:.7g}, "
            f"{'' if self.complete else 'at least '}{self.unstable} unstable"
        )


@dataclass(frozen=True, repr=False)
class Branch:
    """A curve of steady states."""

    number: int
    points: tuple[Point, ...]
    """In order along the branch: from its backward end to its forward end."""
    origin: Point | None
    """The branch point that it leaves."""
    endings: dict[str, str]
    """Why the "forward" and the "backward" half stopped. One with no entry is unfinished."""

    def to_dict(self) -> dict[str, Any]:
        """In JSON's types, with the origin's number."""
        return {
            "number": self.number,
            "origin": None if self.origin is None else self.origin.number,
            "endings": dict(self.endings),
            "points": [point.to_dict() for point in self.points],
        }

    def __repr__(self) -> str:
        return f"<Branch {self.number} of {len(self.points)} points>"


def point_of(record: Record) -> Point:
    species = {name: Statistics(**stats) for name, stats in record.species.items()}
    return Point(species=species, **{name: getattr(record, name) for name in COLUMNS})


def branches_of(progress: Progress, points: Sequence[Point]) -> tuple[Branch, ...]:
    return tuple(
        Branch(
            number,
            tuple(points[record.number] for record in progress.along(number)),
            None if branch.origin is None else points[branch.origin],
            {half.value: str(why) for half, why in branch.terminations.items()},
        )
        for number, branch in enumerate(progress.branches)
    )


def csv_text(progress: Progress, species: Sequence[str]) -> str:
    """A row for each point, in order along each branch."""
    pairs = [(name, measure) for name in species for measure in MEASURES]
    lines = [",".join([*COLUMNS, *(f"{name}_{measure}" for name, measure in pairs)])]
    for record in sorted(progress.records, key=lambda each: (each.branch, each.arclength)):
        cells = [getattr(record, name) for name in COLUMNS]
        cells += [record.species[name][measure] for name, measure in pairs]
        lines.append(",".join(str(cell).lower() for cell in cells))
    return "\n".join(lines) + "\n"
