"""A run's options, checked before any long work."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

from femturing.errors import InputError, unknown
from femturing.fem.assembly import choose_assembly
from femturing.fem.options import Options, parse_options
from femturing.model import Model
from femturing.model.conditions import as_text, parse_conditions
from femturing.model.fields import Field
from femturing.model.habitat import field_or_formula
from femturing.stepping.methods import METHODS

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
                model.parse(start)
        except InputError as error:
            raise InputError(f"The initial state of {name}: {error}") from error
    near = _by_species(model, "guess", given["near"])
    seed = given["seed"] if given["seed"] is not None else model.defaults.seed or 0
    noise = given["noise"] if given["noise"] is not None else 0.0 if initial else DEFAULT_NOISE
    if given["method"] not in METHODS:
        raise unknown("method", str(given["method"]), METHODS)
    degree = _whole("degree", given["degree"], 1, 2)
    parse_conditions(model, given["dirichlet"], given["flux"], given["robin"])
    return Settings(
        until=check_until(until),
        degree=degree,
        assembly=choose_assembly(given["assembly"], degree),
        method=given["method"],
        initial=initial,
        near={name: _real(f"guess for {name}", value) for name, value in near.items()} or None,
        dirichlet=as_text(given["dirichlet"]),
        flux=as_text(given["flux"]),
        robin=as_text(given["robin"]),
        noise=_real("noise", noise, 0, 1),
        seed=_whole("seed", seed, 0, 2**63),
        tolerance=_real("tolerance", given["tolerance"], 1e-12, 0.1),
        step=None if given["step"] is None else _real("step", given["step"], 1e-300),
        allow_negative=_flag("allow_negative", given["allow_negative"]),
        snapshots=_whole("number of snapshots", given["snapshots"], 0, MOST_SNAPSHOTS),
        petsc_options=parse_options(given["petsc_options"]),
    )


def check_until(until: object) -> float | Literal["steady"]:
    return "steady" if until == "steady" else _real("end time (or 'steady')", until, 0)


def _by_species(model: Model, what: str, values: Any) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"The {what} must map species' names to values, not be {values!r}.")
    for name in values or ():
        if name not in model.species:
            raise unknown("species", str(name), model.species)
    return dict(values or {})


def _flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _real(what: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"The {what} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        least = "positive" if low == 1e-300 else f"at least {low:g}"
        limits = least if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"The {what} must be {limits}, not {value!r}.")
    return float(value)


def _whole(what: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"The {what} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)
