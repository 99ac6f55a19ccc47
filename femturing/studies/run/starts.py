"""Start from an earlier run, or from DOLFINx functions. All is collective."""

import os
from collections.abc import Mapping
from typing import Any

from dolfinx.fem import Function
from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.store import holds
from femturing.fem.transfer import from_function, whole_fields
from femturing.model import Model
from femturing.studies.run import Run, load_run, space_of, state_of


def earlier_run(initial: object, comm: MPI.Comm) -> Run | None:
    if isinstance(initial, str) and "=" in initial and not os.path.exists(initial):
        raise InputError(
            f"The initial state must map species' names to values, not be {initial!r}."
        )
    if isinstance(initial, str | os.PathLike):
        if holds(initial, "diagram"):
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
