"""The stability of any state, from the full coupled linearisation."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from mpi4py import MPI

from femturing.errors import InputError
from femturing.fem.space import Space
from femturing.files import PathLike
from femturing.model import TIME, Model, load_model
from femturing.model.conditions import Given, parse_conditions
from femturing.parallel import from_root, single_threaded, warn_once
from femturing.results import Run, load_run
from femturing.results.folder import INDEX, MANIFEST
from femturing.simulation.meshing import DomainSource, domain_for
from femturing.spectra.boundary_text import boundary_record
from femturing.spectra.folder import claim_folder
from femturing.spectra.linearised import about_equilibrium, about_run, about_steady_state
from femturing.spectra.stability_result import Stability

__all__ = ["Stability", "stability"]

MAX_COUNT = 500


@single_threaded()
def stability(
    source: Run | Model | PathLike,
    domain: DomainSource | None = None,
    *,
    count: int = 6,
    polish: bool = False,
    mesh_size: float | None = None,
    degree: int | None = None,
    near: Mapping[str, float] | None = None,
    periodic: str | None = None,
    dirichlet: Given | None = None,
    flux: Given | None = None,
    robin: Given | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: MPI.Comm | None = None,
) -> Stability:
    """The rightmost eigenvalues about a run's last state or a model's steady state. Collective.

    Args:
        source: A run, a run folder, or a model. A model is taken at its equilibrium, or, if its
            habitat or boundaries allow none, at the steady state that it reaches from its start.
        domain: For a model: a shape such as "disk:10", a file, a Domain or a DOLFINx mesh.
        count: The least number of eigenvalues to find. All that grow are counted in any case.
        polish: For a run: first turn its last state into the steady state beside it.
        mesh_size: For a model: the edge length, for a domain that is not yet meshed.
        degree: For a model: of the Lagrange elements, 1 (the default) or 2.
        near: For a model: a guess that picks one equilibrium among several.
        periodic: For a model: the axes along which opposite sides are joined.
        dirichlet: Fixed values on the boundary, such as {"u": 0} or {"left:u": 0}.
        flux: Inflows per unit of boundary, keyed in the same way.
        robin: RATE or (RATE, OUTSIDE), for an inflow of RATE (OUTSIDE - species).
        out: A folder for the picture, the numbers and the modes for ParaView.
        overwrite: Replace the results that `out` holds.
        comm: The ranks to run on. The default is the run's or the domain's, else all.
    """
    whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
    if not (whole and 1 <= count <= MAX_COUNT):
        raise InputError(f"The count must be a whole number from 1 to {MAX_COUNT}, not {count!r}.")
    owner = source.domain if isinstance(source, Run) else domain
    ranks = comm or getattr(owner, "comm", MPI.COMM_WORLD)
    if out is not None:
        claim_folder("stability", out, ranks, overwrite)

    if isinstance(source, Run) or from_root(ranks, lambda: names_run(source)):
        options = {"domain": domain, "mesh size": mesh_size, "degree": degree, "equilibrium": near}
        options |= {"boundaries": periodic or dirichlet or flux or robin or None}
        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(
                f"A run has its own mesh and state: leave out the {' and the '.join(given)}."
            )
        assert not isinstance(source, Model)
        run = source if isinstance(source, Run) else load_run(source, ranks)
        result = about_run(run, int(count), polished=polish)
    else:
        model = load_model(source)
        conditions = parse_conditions(model, dirichlet, flux, robin)
        if model.reduced().depends_on_time or any(each.formula.has(TIME) for each in conditions):
            raise InputError(
                "The model's coefficients or boundaries vary in time, so it has no steady state. "
                "Simulate it, and give the run instead."
            )
        mesh = domain_for(model, domain, mesh_size, near, comm)
        mesh = mesh if periodic is None else mesh.with_periodic(periodic)
        space = Space(mesh, 1 if degree is None else degree)
        boundaries = boundary_record(space, dirichlet, flux, robin)
        uniform = about_equilibrium(model, space, boundaries, near, int(count))
        result = uniform or about_steady_state(model, space, boundaries, near, int(count))
    for note in result.notes:
        warn_once(result.space.comm, note)
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result


def names_run(source: object) -> bool:
    """Whether a source is a run's path. A built-in model wins over a stray folder of its name."""
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        return False
    path = Path(os.path.expanduser(source))
    if path.name in (MANIFEST, INDEX) or os.path.isfile(path / MANIFEST):
        return True
    if not os.path.isdir(path):
        return False
    try:
        load_model(source)
    except InputError:
        return True
    return False
