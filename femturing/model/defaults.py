"""The settings that a run takes from its model unless it is told otherwise."""

from dataclasses import dataclass, fields

from femturing.errors import InputError
from femturing.model.validation import optional_text, real, table_of, within


@dataclass(frozen=True)
class Defaults:
    domain: str | None = None
    mesh_size: float | None = None
    until: float | str | None = None
    """An end time, or "steady"."""
    seed: int | None = None


def read_defaults(value: object) -> Defaults:
    entries = table_of("key", [field.name for field in fields(Defaults)], value)
    until = entries.get("until")
    return Defaults(
        optional_text("domain", entries.get("domain")),
        _positive("mesh_size", entries.get("mesh_size")),
        until if until == "steady" else _positive("until", until),
        _seed(entries.get("seed")),
    )


def _seed(value: object) -> int | None:
    if value is None or (type(value) is int and 0 <= value < 2**63):
        return value
    with within("seed"):
        raise InputError(f"Expected a whole number from 0 to 2^63 - 1, not {value!r}.")


def _positive(key: str, value: object) -> float | None:
    if value is None:
        return None
    with within(key):
        if (result := real(value)) <= 0:
            raise InputError(f"Expected a positive number, not {result:g}.")
    return result
