"""Take parameters and starts that vary in space at the nodes. All is collective."""

from collections.abc import Mapping
from dataclasses import replace

from femturing.fem.habitat import nodal_values
from femturing.fem.space import Space
from femturing.fem.transfer import whole_fields
from femturing.model import Model
from femturing.model.fields import Field, Regions
from femturing.studies.run.settings import Settings


def at_nodes(model: Model, settings: Settings, space: Space) -> tuple[Model, Settings]:
    model, initial = stored_fields(model, settings.initial, space)
    return model, replace(settings, initial=initial)


def stored_fields(
    model: Model, starts: Mapping[str, str | Field], space: Space
) -> tuple[Model, dict[str, str | Field]]:
    """Replace what a folder cannot hold, such as a function or a raster, by nodal values."""
    tables = {"parameter": model.habitat, "initial state of": starts}
    nodal = whole_fields(
        space,
        {
            f"{kind} {name}": nodal_values(value, space, f"The {kind} {name}")
            for kind, table in tables.items()
            for name, value in table.items()
            if isinstance(value, Field) and not isinstance(value, Regions)
        },
    )
    habitat, initial = (
        {name: nodal.get(f"{kind} {name}", value) for name, value in table.items()}
        for kind, table in tables.items()
    )
    own = {name: v if isinstance(v, str) else initial[name] for name, v in model.initial.items()}
    return model.with_parameters(habitat).with_initial(own), initial
