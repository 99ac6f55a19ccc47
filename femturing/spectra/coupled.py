"""The stability of any state, from the full coupled linearisation."""

import os
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femturing.eigen.rightmost import Eigenpairs, Rightmost
from femturing.errors import InputError
from femturing.fem.assembly import build_system
from femturing.fem.space import Space
from femturing.fem.system import State, System
from femturing.files import PathLike
from femturing.model import Model, load_model
from femturing.parallel import collectively, from_root, warn_once
from femturing.results import Run, load_run
from femturing.results.folder import INDEX, MANIFEST
from femturing.simulation import simulate
from femturing.simulation.meshing import DomainSource, domain_for
from femturing.spectra import resting
from femturing.spectra.stability_files import claim_stability_folder
from femturing.spectra.stability_result import CoupledMode, Stability
from femturing.theory import check_diffusion, select_equilibrium

__all__ = ["Stability", "stability"]

MAX_COUNT = 500
DOUBTFUL_DRIFT = 0.05  # of the slowest eigenvalue


def stability(
    source: Run | Model | PathLike,
    domain: DomainSource | None = None,
    *,
    count: int = 6,
    mesh_size: float | None = None,
    degree: int | None = None,
    near: Mapping[str, float] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: MPI.Comm | None = None,
) -> Stability:
    """The rightmost eigenvalues about a run's last state or a model's steady state. Collective.

    Args:
        source: A run, a run folder, or a model. A model is taken at its equilibrium, or, if its
            coefficients vary in space, at the steady state that it reaches from its start.
        domain: For a model: a shape such as "disk:10", a file, a Domain or a DOLFINx mesh.
        count: The least number of eigenvalues to find. All that grow are found in any case.
        mesh_size: For a model: the edge length, for a domain that is not yet meshed.
        degree: For a model: of the Lagrange elements, 1 (the default) or 2.
        near: For a model: a guess that picks one equilibrium among several.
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
        claim_stability_folder(out, ranks, overwrite)

    if isinstance(source, Run) or from_root(ranks, lambda: names_run(source)):
        options = {"domain": domain, "mesh size": mesh_size, "degree": degree, "equilibrium": near}
        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(
                f"A run has its own mesh and state: leave out the {' and the '.join(given)}."
            )
        assert not isinstance(source, Model)
        run = source if isinstance(source, Run) else load_run(source, ranks)
        result = _about_run(run, int(count), polish=False)
    else:
        model = load_model(source)
        if model.reduced().depends_on_time:
            raise InputError(
                "The model's coefficients vary in time, so it has no steady state. "
                "Simulate it, and give the run instead."
            )
        mesh = domain_for(model, domain, mesh_size, near, comm)
        result = _about_model(model, Space(mesh, 1 if degree is None else degree), near, int(count))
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


def _about_model(
    model: Model, space: Space, near: Mapping[str, float] | None, count: int
) -> Stability:
    if model.reduced().depends_on_space:
        run = simulate(
            model,
            space.domain,
            until="steady",
            degree=space.degree,
            near=near,
            noise=0,
            snapshots=1,
        )
        if run.status == "interrupted":
            raise KeyboardInterrupt
        return _about_run(run, count, polish=run.status == "steady")
    values = from_root(space.comm, lambda: dict(select_equilibrium(model, near).state))
    with closing(build_system(model, space)) as system:
        state = resting.uniform_state(system, values)
        about = "the equilibrium " + ", ".join(f"{k} = {v:.6g}" for k, v in values.items())
        return _analyse(system, 0.0, state, _scales(system, state, 0.0), about, count)


def _about_run(run: Run, count: int, polish: bool) -> Stability:
    with closing(build_system(run.model, run.space, run.settings.get("assembly"))) as system:
        state, about = np.ascontiguousarray(run.state), f"the state at t = {run.t:g}"
        peaks = [
            np.abs([run.series[f"{name}_min"], run.series[f"{name}_max"]]).max(initial=0)
            for name in run.model.species
        ]
        scales = _scales(system, state, np.array(peaks))
        if polish:
            state, about = resting.polished(system, state, scales), "the steady state"
        return _analyse(system, run.t, state, scales, about, count)


def _scales(
    system: System, state: State, peaks: NDArray[np.float64] | float
) -> NDArray[np.float64]:
    """A species that has died out is measured against the size that it once had."""
    sizes = resting.sizes(system, state)
    sizes = np.where(sizes < 1e-4 * peaks, peaks, sizes)
    return np.where(sizes > 0, sizes, 1.0)


def _analyse(
    system: System, t: float, state: State, scales: NDArray[np.float64], about: str, count: int
) -> Stability:
    model, space = system.model, system.space
    with collectively(space.comm):
        check_diffusion(model, state, space.points, t)
    with closing(Rightmost(system)) as solver:
        pairs = solver.solve(t, state, count=count, spare=1)
    drift = resting.drift(system, t, state, scales)
    return Stability(
        model=model,
        space=space,
        about=about,
        fields={name: space.function(state[:, i], name) for i, name in enumerate(model.species)},
        modes=[
            CoupledMode.from_vector(space, model.species, *each)
            for each in zip(pairs.values, pairs.residuals, pairs.vectors, strict=True)
        ],
        unstable=pairs.unstable,
        neutral=pairs.neutral,
        complete=pairs.complete,
        drift=drift,
        notes=_doubts(model, pairs, drift),
    )


def _doubts(model: Model, pairs: Eigenpairs, drift: float) -> list[str]:
    notes = []
    rates = np.abs(pairs.values)
    slowest = min(rates[rates > pairs.rounding], default=0.0)
    if not drift <= max(DOUBTFUL_DRIFT * slowest, pairs.rounding):
        notes.append(
            f"The state is not steady: it changes at a relative rate of {drift:.2g}, against "
            f"{slowest:.2g} for the slowest mode. The eigenvalues may not tell its fate. "
            "Run it for longer, or until steady."
        )
    if model.reduced().depends_on_time:
        notes.append("The coefficients vary in time. They are frozen at the run's last instant.")
    if not pairs.complete:
        notes.append(
            f"The search stopped with {pairs.unstable} growing eigenvalues, and may have missed "
            "the rightmost. There are too many, or they lie too close together, as when a species "
            "does not move. A larger count lets it go further. About a uniform state, `spectrum` "
            "counts them much faster."
        )
    return notes
