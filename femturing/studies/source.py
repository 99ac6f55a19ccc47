"""What to compute on: a run, or a model with the options that place it on a domain."""

import os

from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.files import PathLike, expanded
from femturing.core.parallel import from_root
from femturing.core.store import holds
from femturing.model import Model, load_model
from femturing.studies.run import Run, load_run
from femturing.studies.run.folder import INDEX, MANIFEST
from femturing.studies.setup import ProblemOptions

type Source = Model | Run | PathLike


def ranks_of(source: Source, options: ProblemOptions) -> MPI.Comm:
    return (options.comm or source.domain.comm) if isinstance(source, Run) else options.ranks


def load_source(source: Source, options: ProblemOptions) -> Model | Run:
    """A run brings its own problem, so with one no option may be given. Collective."""
    if isinstance(source, Model):
        return source
    comm = ranks_of(source, options)
    if not isinstance(source, Run):
        if not from_root(comm, lambda: names_run(source)):
            return load_model(source)
        if from_root(comm, lambda: holds(source, "diagram")):
            raise InputError(
                f"{source} holds a diagram, not a run. To go on with it, repeat the command that "
                "made it. To start from one of its points, make a run from that point first."
            )
    given = {
        "domain": options.domain,
        "mesh size": options.mesh_size,
        "degree": options.degree,
        "equilibrium": options.near,
        "boundaries": options.periodic or options.boundaries or None,
    }
    if names := [name for name, value in given.items() if value is not None]:
        raise InputError(
            f"A run has its own mesh and state: leave out the {' and the '.join(names)}."
        )
    return source if isinstance(source, Run) else load_run(source, comm=comm)


def names_run(source: object) -> bool:
    """Whether a source is a run's path. A built-in model wins over a stray folder of its name."""
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        return False
    path = expanded(source)
    if path.name in (MANIFEST, INDEX) or holds(path, "run"):
        return True
    if not os.path.isdir(path):
        return False
    try:
        load_model(source)
    except InputError:
        return True
    return False
