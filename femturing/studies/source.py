"""What to compute on: a run, or a model with the options that place it on a domain."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.files import PathLike, expanded
from femturing.core.parallel import from_root
from femturing.core.store import holds
from femturing.fem.space import Space
from femturing.model import Model, load_model
from femturing.model.conditions import Given, as_text
from femturing.studies.run import Run, load_run
from femturing.studies.run.folder import INDEX, MANIFEST
from femturing.studies.setup import DomainSource, ProblemOptions, suited_domain

type Source = Model | Run | PathLike
type Boundaries = dict[str, dict[str, str]]
"""The conditions of each kind, as text."""

KINDS = ("dirichlet", "flux", "robin")
DIAGRAM = "diagram.json"


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """The options that a model needs and a run brings with it. None stands for one not given."""

    domain: DomainSource | None
    mesh_size: float | None
    degree: int | None
    near: Mapping[str, float] | None
    periodic: str | None
    dirichlet: Given | None
    flux: Given | None
    robin: Given | None
    comm: MPI.Comm | None

    @property
    def boundaries(self) -> Boundaries:
        return {kind: as_text(getattr(self, kind)) for kind in KINDS}

    def ranks(self, source: Source) -> MPI.Comm:
        owner = source.domain if isinstance(source, Run) else self.domain
        return self.comm or getattr(owner, "comm", MPI.COMM_WORLD)

    def load(self, source: Source) -> Model | Run:
        """Collective."""
        comm = self.ranks(source)
        if isinstance(source, Run):
            self._require_none()
            return source
        if isinstance(source, Model) or not from_root(comm, lambda: names_run(source)):
            return load_model(source)
        if from_root(comm, lambda: os.path.isfile(Path(os.path.expanduser(source), DIAGRAM))):
            raise InputError(
                f"{source} holds a diagram, not a run. To go on with it, repeat the command that "
                "made it. To start from one of its points, make a run from that point first."
            )
        self._require_none()
        return load_run(source, comm=comm)

    def space(self, model: Model) -> Space:
        """Collective."""
        domain = suited_domain(model, self.domain, self.mesh_size, self.near, self.comm)
        if self.periodic is not None:
            domain = domain.with_periodic(self.periodic)
        return Space(domain, 1 if self.degree is None else self.degree)

    def _require_none(self) -> None:
        options = {
            "domain": self.domain,
            "mesh size": self.mesh_size,
            "degree": self.degree,
            "equilibrium": self.near,
            "boundaries": self.periodic or self.dirichlet or self.flux or self.robin or None,
        }
        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(
                f"A run has its own mesh and state: leave out the {' and the '.join(given)}."
            )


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


def boundaries_of(run: Run) -> Boundaries:
    return {kind: as_text(run.settings.get(kind)) for kind in KINDS}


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
