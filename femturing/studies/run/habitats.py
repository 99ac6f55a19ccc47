"""To be removed once sweeps call `with_nodal_fields`."""

from dataclasses import replace

from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model import Model
from femturing.studies.run.settings import Settings
from femturing.studies.setup import with_nodal_fields


def at_nodes(model: Model, settings: Settings, space: Space) -> tuple[Model, Settings]:
    problem, initial = with_nodal_fields(Problem(model, space), settings.initial)
    return problem.model, replace(settings, initial=initial)
