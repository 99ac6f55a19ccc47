"""What a result says of its model, its domain and its boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from femturing.domain import Domain
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model import Model
from femturing.model.conditions import BoundaryConditions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProblemResult:
    """What a spectrum and a stability analysis have in common."""

    notes: tuple[str, ...]
    _problem: Problem

    @property
    def model(self) -> Model:
        return self._problem.model

    @property
    def domain(self) -> Domain:
        return self._problem.domain

    @property
    def degree(self) -> int:
        return self._space.degree

    @property
    def boundaries(self) -> dict[str, Any]:
        return boundary_record(self.domain, self._problem.boundaries.to_dict())

    @property
    def _space(self) -> Space:
        return self._problem.space

    @property
    def _title(self) -> str:
        return _title(self.model, self.domain)

    def _repr_html_(self) -> str:
        from femturing.plots.notebook import result_html

        return result_html(self)


def heading(model: Model, domain: Domain) -> str:
    return f"{_title(model, domain)} ({domain.vertices:,} vertices)"


def problem_entries(result: Any) -> dict[str, Any]:
    """The keys that a spectrum, a stability analysis and a diagram have in common."""
    return {
        "model": result.model.to_dict(),
        "domain": result.domain.to_dict(),
        "degree": result.degree,
        "boundaries": result.boundaries,
    }


def boundary_record(domain: Domain, boundaries: Mapping[str, Any]) -> dict[str, Any]:
    return {"periodic": domain.periodic, **boundaries}


def boundary_lines(record: Mapping[str, Any]) -> list[str]:
    """No lines for zero flux."""
    parts = [f"periodic in {record['periodic']}"] if record["periodic"] else []
    for kind in BoundaryConditions().to_dict():
        parts += [f"{kind} {key} = {text}" for key, text in record[kind].items()]
    return ["Boundaries: " + "; ".join(parts)] if parts else []


def _title(model: Model, domain: Domain) -> str:
    return f"{model.title} on {domain.description}"
