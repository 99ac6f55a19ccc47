"""Tell a number, a formula, values by region, a raster and a function apart."""

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sympy import Expr

from femturing.core.errors import InputError
from femturing.model.fields import Field, PythonFunction, Regions, read_nodal
from femturing.model.formula.evaluation import evaluator
from femturing.model.formula.parser import parse
from femturing.model.formula.symbols import PLACE, symbol
from femturing.model.raster import Raster
from femturing.model.raster_files import SUFFIXES
from femturing.model.validation import formula_text, real, reals, table, table_of, within

type Habitat = dict[str, str | Field]


def field_or_formula(value: Any, folder: Path = Path()) -> str | Field:
    """A field, or else the text of a formula that is yet to be parsed."""
    if isinstance(value, Field):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 1:
        raise InputError(
            "An array is read as a raster, and needs two dimensions: rows and columns."
        )
    named = isinstance(value, str) and value.lower().endswith(SUFFIXES)
    if named or isinstance(value, os.PathLike | np.ndarray):
        return Raster.from_table({"raster": value}, folder)
    if isinstance(value, str) and ":" in value:
        return _regions(_pairs(value))
    if isinstance(value, Mapping):
        entries = table(value)
        if isinstance(entries.get("raster"), str | os.PathLike | np.ndarray):
            return Raster.from_table(entries, folder)
        if isinstance(entries.get("nodal"), str):
            return read_nodal(folder / entries["nodal"], str(entries.get("key")))
        return _regions(entries)
    if hasattr(value, "function_space"):
        raise InputError("A DOLFINx function can only be the `initial` state of `simulate`.")
    return PythonFunction(value) if callable(value) else formula_text(value)


def initial_states(
    species: Sequence[str], names: Sequence[str], given: object
) -> dict[str, str | Field]:
    """A table of one valid formula or field for some of the species, in their order."""
    entries, states = table_of("species", species, given), {}
    for name in filter(entries.__contains__, species):
        with within(name):
            state = states[name] = field_or_formula(entries[name])
            if isinstance(state, str):
                parse(state, names)
    return states


def _pairs(text: str) -> dict[str, str]:
    pairs = {}
    for part in filter(str.strip, re.split("[;,]", text)):
        name, _, value = (piece.strip() for piece in part.rpartition(":"))
        if not name or name in pairs:
            raise InputError(f"Give each region once, as in 'west:2;default:1', not {text!r}.")
        pairs[name] = value
    return pairs


def _regions(entries: dict[str, Any]) -> Regions:
    if not entries:
        raise InputError("Expected a number, not an empty table of regions.")
    return Regions(reals(entries))


def split_parameters(
    given: Mapping[str, Any], names: Collection[str]
) -> tuple[dict[str, float], Habitat]:
    """The parameters that are numbers, and those that vary. `names` are the model's own."""
    numbers, habitat = {}, {}
    for name, value in given.items():
        with within(name):
            rich = isinstance(value, str | Mapping | os.PathLike | Field | np.ndarray)
            found = field_or_formula(value) if rich or callable(value) else value
            if isinstance(found, Field) or (isinstance(found, str) and _varies(found, names)):
                habitat[name] = found
            else:
                numbers[name] = real(found)
    return numbers, habitat


def _varies(text: str, names: Collection[str]) -> bool:
    with within(f"Expected a number, not {text[:60]!r}"):
        expr = parse(text, tuple(names))
        if expr.free_symbols and not expr.has(*PLACE):
            raise InputError(
                f"A constant cannot depend on {min(map(str, expr.free_symbols))}. "
                "Give its value, or write this formula into the equations."
            )
    return bool(expr.free_symbols)


def definitions(
    habitat: Mapping[str, str | Field], species: Collection[str], parameters: Collection[str]
) -> dict[str, Expr]:
    """What each parameter that is a formula stands for."""
    found, names = {}, (*species, *parameters)
    varying = {*map(symbol, (*species, *habitat))}
    for name, text in habitat.items():
        if isinstance(text, str):
            found[name] = parse(text, names)
            if others := found[name].free_symbols & varying:
                raise InputError(
                    f"{name}: A parameter's formula may use x, y, z, t and constant "
                    f"parameters, but not {min(map(str, others))}."
                )
    return found


def reference_value(value: Expr | Field, numbers: Mapping[str, float], former: float) -> float:
    """The number that stands for a habitat where there is no domain."""
    if isinstance(value, Field):
        return former if value.typical is None else value.typical
    used = list(value.free_symbols)
    at = evaluator([value], used)(*(0 if each in PLACE else numbers[each.name] for each in used))
    return float(at[0]) if math.isfinite(at[0]) else former
