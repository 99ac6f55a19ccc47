"""Whether a stored diagram is about the same subject, so that the work can go on from it.

It compares meanings and not texts, which another release may write in another way.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femturing.core.parallel import from_root
from femturing.domain import MeshData, root_mesh_data
from femturing.model import Model
from femturing.model.conditions import parse_conditions
from femturing.model.fields import Field, Nodal
from femturing.model.model import parse_formula
from femturing.studies.diagram.manifest import Manifest
from femturing.studies.diagram.subject import Subject
from femturing.studies.mesh_file import read_mesh_data
from femturing.studies.model_file import stored_model
from femturing.studies.run.folder import MESH
from femturing.studies.source import KINDS


def differences(subject: Subject, folder: Path, stored: Manifest) -> list[str]:
    """The names of what differs. Collective."""
    space, axis = subject.space, subject.axis
    model = stored_model(folder, stored, space.comm)

    def compare() -> list[str]:
        conditions = parse_conditions(model, *(stored["boundaries"][kind] for kind in KINDS))
        same = {
            "model": _same_model(model, subject.model),
            "parameter": stored["vary"] == axis.name,
            "range": stored["range"] == [axis.low, axis.high],
            "mesh": _same_mesh(read_mesh_data(folder / MESH), root_mesh_data(space.domain)),
            "degree": stored["degree"] == space.degree,
            "boundaries": set(conditions) == set(subject.conditions)
            and stored["boundaries"]["periodic"] == space.domain.periodic,
            "start": (stored["start"], stored["near"]) == (subject.start, subject.near),
        }
        return [name for name, holds in same.items() if not holds]

    return from_root(space.comm, compare)


def _same_model(one: Model, other: Model) -> bool:
    """Names, descriptions and run settings do not matter."""

    def same_value(a: str | Field, b: str | Field) -> bool:
        if isinstance(a, str) and isinstance(b, str):
            return bool(parse_formula(one, a) == parse_formula(other, b))
        if isinstance(a, Nodal) and isinstance(b, Nodal):
            return _close(a.values, b.values)
        return a == b

    return _essence(one) == _essence(other) and all(
        a.keys() == b.keys() and all(same_value(a[name], b[name]) for name in a)
        for a, b in ((one.habitat, other.habitat), (one.initial, other.initial))
    )


def _essence(model: Model) -> tuple[object, ...]:
    equations = model.equations
    terms = equations.reaction, equations.potential, equations.diffusion
    numbers = {name: x for name, x in model.parameters.items() if name not in model.habitat}
    return model.species, model.signed, terms, numbers, dict(model.equilibrium)


def _same_mesh(one: MeshData, other: MeshData) -> bool:
    def same_parts(a: Mapping[str, Any], b: Mapping[str, Any]) -> bool:
        return a.keys() == b.keys() and all(np.array_equal(a[name], b[name]) for name in a)

    return (
        one.cell_type == other.cell_type
        and np.array_equal(one.cells, other.cells)
        and _close(one.points, other.points)
        and same_parts(one.regions, other.regions)
        and same_parts(one.boundaries, other.boundaries)
    )


def _close(a: Any, b: Any) -> bool:
    """The last digits may depend on the machine, or on the number of ranks."""
    return bool(a.shape == b.shape and np.abs(a - b).max() <= 1e-10 * np.abs(a).max())
