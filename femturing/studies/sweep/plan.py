"""All that a sweep settles before its first case: the grid, the meshes and the checks."""

import hashlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.parallel import collectively, from_root, on_root, warn_once
from femturing.core.store import plain, versions
from femturing.domain import Domain, domain_from_mesh_data, load_domain, root_mesh_data
from femturing.domain.loading import DomainRequest
from femturing.domain.mesh_data import MeshData
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model import Model
from femturing.model.fields import Nodal
from femturing.studies.run.running import try_first_step
from femturing.studies.run.settings import RunOptions, Settings, check_interval
from femturing.studies.run.simulation import earlier_run, starts_from
from femturing.studies.setup import (
    DomainSource,
    fastest_wavelength,
    suited_domain,
    with_nodal_fields,
)
from femturing.studies.sweep.cases import Seeds, Values, check_size, points, read_seeds, read_vary
from femturing.studies.sweep.folder import Identity


@dataclass(eq=False)
class Plan:
    """Every rank holds all of it."""

    model: Model
    vary: dict[str, list[float]]
    seeds: list[int]
    grids: dict[str, tuple[MeshData, str]]
    """Each domain's mesh and periodic axes, by its description."""
    settings: Settings
    """Of every case, but for the seed."""
    checkpoint_seconds: float
    _current: Domain | None = field(default=None, init=False)

    def domain(self, name: str) -> Domain:
        """The domain on this rank alone. It is kept until another is asked for."""
        if self._current is None or self._current.description != name:
            grid, periodic = self.grids[name]
            domain = domain_from_mesh_data(grid, MPI.COMM_SELF, name)
            self._current = domain.with_periodic(periodic) if periodic else domain
        return self._current

    def identity(self, keep_runs: bool) -> Identity:
        domains, digests = [], []
        # The first domain comes last: the stored model has its fields, and its cases run first.
        for name, (grid, periodic) in reversed(self.grids.items()):
            domain = self.domain(name)
            # The digests are of the values at the vertices, whatever the degree of the runs.
            problem = Problem(self.model, Space(domain), self.settings.boundaries)
            problem, initial = with_nodal_fields(problem, self.settings.initial)
            tables = (problem.model.habitat, problem.model.initial, initial)
            fields = [each for t in tables for each in t.values() if isinstance(each, Nodal)]
            digests.append({each.key: _digest([each.values]) for each in fields})
            named = [*grid.regions.values(), *grid.boundaries.values()]
            facts = {"description": name, "periodic": periodic, "vertices": domain.vertices}
            digest = _digest([grid.points, grid.cells, *named])
            domains.append(facts | {"mesh_size": domain.mesh_size, "digest": digest})
        entries = {
            "versions": versions(),
            "model": problem.model.to_toml(),
            "vary": [{"name": name, "values": values} for name, values in self.vary.items()],
            "seeds": self.seeds,
            "domains": domains[::-1],
            "fields": digests[::-1],
            "settings": _shared(replace(self.settings, initial=initial)),
            "keep_runs": keep_runs,
        }
        defaults = RunOptions().settings(problem.model)
        return Identity(plain(entries), problem, fields, _shared(defaults))


def make_plan(
    model: Model,
    vary: Mapping[str, Values] | None,
    seeds: Seeds | None,
    sources: Sequence[DomainSource | None],
    mesh_size: float | None,
    options: RunOptions,
    comm: MPI.Comm,
) -> Plan:
    """Collective."""
    values = read_vary(model, vary)
    seeds = read_seeds((model.defaults.seed or 0) if seeds is None else seeds)
    if not sources:
        raise InputError("The list of domains is empty.")
    check_size(*values.values(), seeds, sources)
    earlier = earlier_run(options.initial, comm)
    initial = starts_from(model, options.initial if earlier is None else earlier)
    if earlier is not None and sources[0] is None:
        sources = [earlier.domain]
    settings = replace(options, initial=initial, seed=seeds[0]).settings(model)
    interval = check_interval(options.checkpoint_seconds)
    if len(seeds) > 1 and not settings.noise:
        warn_once(comm, "The start has no noise, so every seed gives the same run. Give --noise.")

    sized = mesh_size is not None or model.defaults.mesh_size is not None
    placed = model.defaults.domain is not None or all(each is not None for each in sources)
    finest = model if sized and placed else _finest(model, values, settings.near, comm)
    grids: dict[str, tuple[MeshData, str]] = {}
    for index, source in enumerate(sources):
        name, grid, axes = _mesh(finest, source, mesh_size, settings.near, options.periodic, comm)
        if name in grids and isinstance(source, str):
            raise InputError(f"The domain {name} comes twice.")
        grids[f"{name} ({index + 1})" if name in grids else name] = grid, axes
    plan = Plan(model, values, seeds, grids, settings, interval)
    for name in grids:
        on_root(comm, partial(_try_a_case, plan, name))
    return plan


def _finest(
    model: Model, vary: dict[str, list[float]], near: dict[str, float] | None, comm: MPI.Comm
) -> Model:
    """The case with the shortest wavelength: a mesh that suits it suits them all."""
    grid = list(points(vary))
    with collectively(comm):
        share = range(comm.rank, len(grid), comm.size)
        found = [(fastest_wavelength(model.with_parameters(grid[i]), near), i) for i in share]
    lengths = [pair for part in comm.allgather(found) for pair in part if pair[0]]
    return model.with_parameters(grid[min(lengths)[1]]) if lengths else model


def _mesh(
    model: Model,
    source: DomainSource | None,
    mesh_size: float | None,
    near: dict[str, float] | None,
    periodic: str | None,
    comm: MPI.Comm,
) -> tuple[str, MeshData, str]:
    inner = source.source if isinstance(source, DomainRequest) else source
    meshed = None
    if source is not None and isinstance(inner, Domain | Mesh):
        meshed = load_domain(source, mesh_size=mesh_size)  # on its own ranks

    def make() -> tuple[str, MeshData, str]:
        domain = meshed or suited_domain(model, source, mesh_size, near, MPI.COMM_SELF)
        axes = domain.periodic if periodic is None else periodic
        return domain.description, root_mesh_data(domain), axes

    return from_root(comm, make)


def _try_a_case(plan: Plan, name: str) -> None:
    """Take one step of some case. Input that every case refuses is the sweep's fault."""
    domain, refusal = plan.domain(name), None
    for point in points(plan.vary):
        try:
            with warnings.catch_warnings(action="ignore"):
                model = plan.model.with_parameters(point)
                try_first_step(plan.settings.problem(model, domain), plan.settings)
        except InputError as error:
            refusal = refusal or error
            continue
        except Exception:
            pass  # The case itself will record it.
        return
    where = f" on {name}" if len(plan.grids) > 1 else ""
    raise InputError(f"No case can start{where}. {refusal}")


def _shared(settings: Settings) -> dict[str, Any]:
    return {name: plain(value) for name, value in vars(settings).items() if name != "seed"}


def _digest(arrays: Iterable[np.ndarray]) -> str:
    """Of the numbers, in whichever type they are held."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, "<f8").tobytes())
    return digest.hexdigest()
