"""To be removed once sweeps and diagrams call `with_nodal_fields`."""

from collections.abc import Mapping
from dataclasses import replace

from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model import Model
from femturing.model.fields import Field
from femturing.studies.run.settings import Settings
from femturing.studies.setup import with_nodal_fields


def at_nodes(model: Model, settings: Settings, space: Space) -> tuple[Model, Settings]:
    model, initial = stored_fields(model, settings.initial, space)
    return model, replace(settings, initial=initial)


def stored_fields(
    model: Model, starts: Mapping[str, str | Field], space: Space
) -> tuple[Model, dict[str, str | Field]]:
    problem, initial = with_nodal_fields(Problem(model, space), starts)
    return problem.model, initial
