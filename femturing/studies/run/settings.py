"""A run's options, checked before any long work."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from femturing.core.arguments import POSITIVE, check_flag, check_real, check_whole
from femturing.core.errors import InputError, unknown
from femturing.fem.assembly import choose_assembly
from femturing.model import Model, parse_formula
from femturing.model.conditions import as_text, parse_conditions
from femturing.model.fields import Field
from femturing.model.habitat import field_or_formula
from femturing.model.validation import table_of
from femturing.solvers.options import Options, parse_options
from femturing.solvers.time.methods import METHODS

DEFAULT_NOISE = 0.02
MOST_SNAPSHOTS = 100_000


@dataclass(frozen=True)
class Settings:
    """With every default filled in, so that they repeat the run in any later version."""

    until: float | Literal["steady"]
    degree: int
    assembly: str
    method: str
    initial: dict[str, str | Field]
    near: dict[str, float] | None
    dirichlet: dict[str, str]
    flux: dict[str, str]
    robin: dict[str, str]
    noise: float
    seed: int
    tolerance: float
    step: float | None
    allow_negative: bool
    snapshots: int
    petsc_options: Options


def check_settings(model: Model, given: Mapping[str, Any]) -> Settings:
    until = given["until"] if given["until"] is not None else model.defaults.until or "steady"
    initial = {**model.initial, **_by_species(model, "initial state", given["initial"])}
    for name, value in initial.items():
        try:
            initial[name] = start = field_or_formula(value)
            if isinstance(start, str):
                parse_formula(model, start)
        except InputError as error:
            raise InputError(f"The initial state of {name}: {error}") from error
    near = _by_species(model, "guess", given["near"])
    seed = given["seed"] if given["seed"] is not None else model.defaults.seed or 0
    noise = given["noise"] if given["noise"] is not None else 0.0 if initial else DEFAULT_NOISE
    if given["method"] not in METHODS:
        raise unknown("method", str(given["method"]), METHODS)
    degree = check_whole("degree", given["degree"], 1, 2)
    parse_conditions(model, given["dirichlet"], given["flux"], given["robin"])
    return Settings(
        until=check_until(until),
        degree=degree,
        assembly=choose_assembly(given["assembly"], degree),
        method=given["method"],
        initial=initial,
        near={name: check_real(f"guess for {name}", value) for name, value in near.items()} or None,
        dirichlet=as_text(given["dirichlet"]),
        flux=as_text(given["flux"]),
        robin=as_text(given["robin"]),
        noise=check_real("noise", noise, 0, 1),
        seed=check_whole("seed", seed, 0, 2**63),
        tolerance=check_real("tolerance", given["tolerance"], 1e-12, 0.1),
        step=None if given["step"] is None else check_real("step", given["step"], POSITIVE),
        allow_negative=check_flag("allow_negative", given["allow_negative"]),
        snapshots=check_whole("number of snapshots", given["snapshots"], 0, MOST_SNAPSHOTS),
        petsc_options=parse_options(given["petsc_options"]),
    )


def check_until(until: object) -> float | Literal["steady"]:
    return "steady" if until == "steady" else check_real("end time (or 'steady')", until, 0)


def _by_species(model: Model, what: str, values: Any) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"The {what} must map species' names to values, not be {values!r}.")
    return table_of("species", model.species, values)
