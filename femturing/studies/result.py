"""What a result says of its model, its domain and its boundaries."""

from typing import Any

from dolfinx.fem import Function

from femturing.core.arrays import Floats
from femturing.core.store import plain
from femturing.domain import Domain
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model import Model


class ProblemResult:
    """The base of a spectrum, a stability analysis and a diagram."""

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
        return boundary_record(self._problem)

    @property
    def _space(self) -> Space:
        return self._problem.space

    @property
    def _title(self) -> str:
        return f"{self.model.title} on {self.domain.description}"

    @property
    def _heading(self) -> str:
        degree = f", degree {self.degree}" if self.degree > 1 else ""
        return f"{self._title} ({self.domain.vertices:,} vertices{degree})"

    def _boundary_lines(self) -> list[str]:
        """No lines for zero flux."""
        parts = [f"periodic in {self.domain.periodic}"] if self.domain.periodic else []
        for kind, table in self._problem.boundaries.to_dict().items():
            parts += [f"{kind} {key} = {text}" for key, text in table.items()]
        return ["Boundaries: " + "; ".join(parts)] if parts else []

    def _summary(self, **entries: Any) -> dict[str, Any]:
        """The problem's entries and then these, in JSON's types."""
        own = {"model": self.model.to_dict(), "domain": self.domain.to_dict()}
        return dict(plain(own | {"degree": self.degree, "boundaries": self.boundaries} | entries))

    def _repr_html_(self) -> str:
        from femturing.plots.markup import result_html

        return result_html(self)


def boundary_record(problem: Problem) -> dict[str, Any]:
    return {"periodic": problem.domain.periodic, **problem.boundaries.to_dict()}


def species_functions(problem: Problem, values: Floats) -> dict[str, Function]:
    """A function for each column of nodal values. Collective."""
    columns = zip(problem.model.species, values.T, strict=True)
    return {name: problem.space.function(column, name) for name, column in columns}
