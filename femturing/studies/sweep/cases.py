"""The cases of a sweep: the values that they take, their order, and their table as CSV."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from femturing.core.errors import InputError
from femturing.fem.resolution import Resolution
from femturing.model import Model
from femturing.model.validation import table_of
from femturing.studies.run.series import MEASURES

PENDING, FAILED = "pending", "failed"
ENDED = ("finished", "steady")


OUTCOME = (
    "seed",
    "domain",
    "status",
    "regime",
    "pattern",
    "wavelength",
    "predicted_wavelength",
    "spots",
    "settled",
    "t",
)
MOST_CASES = 100_000
FORMS = "Give values as 1,2,5 or LO:HI:COUNT or LO:HI:COUNT:log."

type Values = str | float | Iterable[float]
type Seeds = str | int | Iterable[int]


@dataclass(frozen=True, kw_only=True)
class Case:
    """What is not known, or does not apply, is None."""

    number: int
    parameters: dict[str, float]
    """The varied ones only."""
    seed: int
    domain: str
    status: str = PENDING
    """"finished", "steady", "failed" or "pending"."""
    message: str = ""
    """Why it failed."""
    regime: str | None = None
    """What linear theory predicts; "none" where there is no positive equilibrium."""
    predicted_wavelength: float | None = None
    pattern: str | None = None
    """The class of the simulated pattern."""
    wavelength: float | None = None
    spots: int | None = None
    settled: bool | None = None
    t: float | None = None
    species: dict[str, dict[str, float | None]] = field(default_factory=dict)
    """Each species' mean, std, min and max at time `t`."""
    seconds: float | None = None
    notes: list[str] = field(default_factory=list)
    picture: Path | None = None
    """A small PNG of the first species at time `t`."""
    folder: Path | None = None
    """The run folder, if the sweep keeps them."""
    resolution: Resolution | None = None
    """Whether the mesh was fine enough for this case."""

    @property
    def outcome(self) -> str:
        """The pattern's class, or else the status."""
        return self.pattern or self.status

    @property
    def _resolved(self) -> bool | None:
        return None if self.resolution is None else self.resolution.resolved

    def to_dict(self) -> dict[str, Any]:
        """The attributes in JSON's types."""
        return {k: str(v) if isinstance(v, Path) else v for k, v in asdict(self).items()}


def csv_text(cases: Sequence[Case], varied: Sequence[str], species: Sequence[str]) -> str:
    pairs = [(name, measure) for name in species for measure in MEASURES]
    fixed = [*OUTCOME, *map("_".join, pairs), "seconds", "message", "notes", "resolved"]
    names = [f"parameter {name}" if name in ("case", *fixed) else name for name in varied]
    rows = (
        [
            case.number,
            *case.parameters.values(),
            *(getattr(case, name) for name in OUTCOME),
            *(case.species.get(name, {}).get(measure) for name, measure in pairs),
            case.seconds,
            case.message,
            " ".join(case.notes),
            case._resolved,
        ]
        for case in cases
    )
    return spreadsheet(["case", *names, *fixed], rows)


def spreadsheet(head: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([head, *(map(_cell, row) for row in rows)])
    return text.getvalue()


def _cell(value: object) -> object:
    """Text goes on one line, and never starts as a spreadsheet formula does."""
    if not isinstance(value, str):
        return value
    text = " ".join(value.split())
    # A spreadsheet that splits at semicolons starts a cell after each.
    parts = text.split(";")
    return ";".join("'" + p if p.lstrip(' "').startswith((*"=+-@",)) else p for p in parts)


def read_vary(model: Model, vary: Mapping[str, Values] | None) -> dict[str, list[float]]:
    if not isinstance(vary, Mapping | None):
        raise InputError(f"`vary` must map parameters' names to their values, not be {vary!r}.")
    found = {}
    for name, given in table_of("parameter", model.parameters, vary).items():
        if name in model.habitat:
            raise InputError(f"{name} varies in space, so it cannot be swept. Set it to a number.")
        found[name] = read_values(name, given)
    return found


def read_values(name: str, given: Values) -> list[float]:
    try:
        return _distinct(_from_text(given) if isinstance(given, str) else _reals(given))
    except InputError as error:
        raise InputError(f"The values of {name}: {error}") from None


def read_seeds(seeds: Seeds) -> list[int]:
    if isinstance(seeds, str):
        seeds = itertools.chain.from_iterable([_seed_range(part) for part in seeds.split(",")])
    found = _listed(seeds)
    for seed in found:
        if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) <= 2**63:
            raise InputError(f"A seed must be a whole number from 0 to {2**63}, not {seed!r}.")
    try:
        return _distinct([int(seed) for seed in found])
    except InputError as error:
        raise InputError(f"The seeds: {error}") from None


def check_size(*axes: Sequence[object]) -> None:
    if (count := math.prod(map(len, axes))) > MOST_CASES:
        raise InputError(f"That is {count:,} cases, and the limit is {MOST_CASES:,}.")


def points(vary: Mapping[str, Sequence[float]]) -> Iterator[dict[str, float]]:
    return (dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values()))


def list_cases(
    vary: Mapping[str, Sequence[float]], seeds: Sequence[int], domains: Sequence[str]
) -> list[Case]:
    """Domains change slowest, so that a mesh is reused; then seeds, so that the grid fills soon."""
    grid = itertools.product(domains, seeds, points(vary))
    return [
        Case(number=number, parameters=dict(point), seed=seed, domain=domain)
        for number, (domain, seed, point) in enumerate(grid)
    ]


def _from_text(text: str) -> list[float]:
    if ":" not in text:
        return [_number(part) for part in text.split(",")]
    parts = [part.strip() for part in text.split(":")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise InputError(f"Cannot read {text!r}. {FORMS}")
    low, high = map(_number, parts[:2])
    count = _number(parts[2])
    if not (count.is_integer() and 2 <= count <= MOST_CASES):
        raise InputError(
            f"In LO:HI:COUNT, the count is a whole number from 2 to {MOST_CASES}, not {parts[2]}."
        )
    if not parts[3:]:
        # Rounded, so that a range has 0.3 and 0, not their neighbours.
        digits = 13 - math.floor(math.log10(max(abs(low), abs(high)) or 1))
        inner = [round(float(v), digits) + 0.0 for v in np.linspace(low, high, int(count))]
    elif min(low, high) > 0:
        inner = [float(f"{v:.13g}") for v in np.geomspace(low, high, int(count))]
    else:
        raise InputError(f"A log range needs two positive ends, not {low:g} and {high:g}.")
    return _reals([low, *inner[1:-1], high])


def _number(text: str) -> float:
    try:
        return _reals(float(text.replace("−", "-")))[0]
    except ValueError:
        raise InputError(f"{text.strip()!r} is not a finite number. {FORMS}") from None


def _reals(given: object) -> list[float]:
    values = _listed(given)
    for value in values:
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{value!r} is not a finite number.")
    return [float(value) for value in values]


def _listed(given: object) -> list:
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, set | frozenset):
        given = sorted(given, key=str)
    return list(itertools.islice(given, MOST_CASES + 1)) if isinstance(given, Iterable) else [given]


def _seed_range(text: str) -> range:
    ends = [end.strip() for end in text.split("-")]
    if len(ends) > 2 or not all(end.isdecimal() for end in ends) or int(ends[0]) > int(ends[-1]):
        raise InputError(f"Cannot read the seeds {text!r}. Give them as 3 or 0,1,2 or 0-9.")
    return range(int(ends[0]), int(ends[-1]) + 1)


def _distinct[T](values: list[T]) -> list[T]:
    if not values:
        raise InputError("There are none.")
    for value, following in itertools.pairwise(sorted(values)):  # type: ignore[type-var]
        if value == following:
            raise InputError(f"{value} comes twice.")
    return values
