"""What a result says of its model, its domain and its boundaries."""

from collections.abc import Mapping
from typing import Any

from femturing.domain import Domain
from femturing.model import Model
from femturing.studies.source import KINDS, Boundaries


def problem_title(model: Model, domain: Domain) -> str:
    return f"{model.title} on {domain.description}"


def heading(model: Model, domain: Domain) -> str:
    return f"{problem_title(model, domain)} ({domain.vertices:,} vertices)"


def problem_entries(result: Any) -> dict[str, Any]:
    """The keys that a spectrum, a stability analysis and a diagram have in common."""
    return {
        "model": result.model.to_dict(),
        "domain": result.domain.to_dict(),
        "degree": result.degree,
        "boundaries": result.boundaries,
    }


def boundary_record(domain: Domain, boundaries: Boundaries) -> dict[str, Any]:
    return {"periodic": domain.periodic, **boundaries}


def boundary_lines(record: Mapping[str, Any]) -> list[str]:
    """No lines for zero flux."""
    parts = [f"periodic in {record['periodic']}"] if record["periodic"] else []
    parts += [f"{kind} {key} = {text}" for kind in KINDS for key, text in record[kind].items()]
    return ["Boundaries: " + "; ".join(parts)] if parts else []
