"""Prepare a run whose parameters or start vary in space. All is collective."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dolfinx.fem import Function
from mpi4py import MPI

from femturing.domain import Domain
from femturing.errors import InputError
from femturing.fem.habitat import mean_model, nodal_values
from femturing.fem.space import Space
from femturing.fem.transfer import from_function, whole_fields
from femturing.model import Model
from femturing.model.fields import Field, Regions
from femturing.results import Run, load_run, space_of, state_of
from femturing.simulation.meshing import DomainSource, domain_for, fastest_wavelength
from femturing.simulation.settings import Settings

WAVELENGTH_SLACK = 0.2  # relative: a smaller change is not worth a new mesh


def earlier_run(initial: object, comm: MPI.Comm) -> Run | None:
    if isinstance(initial, str) and "=" in initial and not os.path.exists(initial):
        raise InputError(
            f"The initial state must map species' names to values, not be {initial!r}."
        )
    if isinstance(initial, str | os.PathLike):
        if os.path.isfile(os.path.join(os.path.expanduser(initial), "diagram.json")):
            raise InputError(
                f"{initial} holds a diagram. Choose one of its points with --point N, or in "
                "Python with load_diagram(folder).simulate(N)."
            )
        return load_run(initial, comm=comm)
    return initial if isinstance(initial, Run) else None


def starts_from(model: Model, initial: Any) -> Any:
    """`initial`, with nodal values in place of a run or of DOLFINx functions."""
    if isinstance(initial, Run):
        columns = dict(zip(initial.model.species, state_of(initial).T, strict=True))
        if missing := [name for name in model.species if name not in columns]:
            raise InputError(
                f"The run to start from has no {', '.join(missing)}: its species are "
                f"{', '.join(columns)}. In Python, give initial={{NAME: run.fields[OTHER]}}."
            )
        return whole_fields(space_of(initial), {name: columns[name] for name in model.species})
    if isinstance(initial, Mapping):
        return {
            name: from_function(start) if isinstance(start, Function) else start
            for name, start in initial.items()
        }
    return initial


def suited_domain(
    model: Model,
    source: DomainSource | None,
    mesh_size: float | None,
    near: Mapping[str, float] | None,
    comm: MPI.Comm | None,
) -> Domain:
    """A habitat's mean is known only on a mesh, so a mesh sized without it may be made again."""
    domain = domain_for(model, source, mesh_size, near, comm)
    sized = mesh_size is not None or model.defaults.mesh_size is not None
    if not model.habitat or sized or not isinstance(source, str | os.PathLike):
        return domain
    mean = mean_model(model, Space(domain))
    assumed, actual = (fastest_wavelength(each, near) for each in (model, mean))
    if actual is None or (assumed and abs(assumed - actual) <= WAVELENGTH_SLACK * actual):
        return domain
    return domain_for(mean, source, mesh_size, near, comm)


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
