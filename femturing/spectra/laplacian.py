"""The modes of a domain, and what a model's uniform state does in each."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from math import inf, sqrt
from numbers import Integral

from mpi4py import MPI

from femturing.domain.sizing import memory_bytes
from femturing.eigen.laplacian import Pencil
from femturing.errors import InputError
from femturing.fem.laplacian import mass_matrix, stiffness_matrix
from femturing.fem.resolution import warn_if_coarse
from femturing.fem.space import Space
from femturing.model import Model, load_model
from femturing.parallel import from_root, warn_once
from femturing.simulation.meshing import DomainSource, domain_for
from femturing.spectra.index import leray_schauder
from femturing.spectra.modes import Spectrum
from femturing.spectra.onsets import onsets
from femturing.theory import Equilibrium, check_diffusion, find_equilibria, select_equilibrium
from femturing.theory.thresholds import threshold

__all__ = ["Spectrum", "spectrum"]

# How many modes are computed when no count is given.
FEWEST_MODES = 12
MOST_MODES = 2000
MOST_VALUES = 100_000_000  # modes times nodes
SAMPLE_MODES = 100  # where the band holds more than that


def spectrum(
    model: Model | str | os.PathLike[str],
    domain: DomainSource | None = None,
    *,
    count: int | None = None,
    mesh_size: float | None = None,
    degree: int = 1,
    near: Mapping[str, float] | None = None,
    vary: str | None = None,
    range: Sequence[float] | None = None,
    comm: MPI.Comm | None = None,
) -> Spectrum:
    """The zero-flux Laplacian's eigenpairs, with the growth rate of each. Collective.

    Args:
        model: A model, a built-in name such as "weak-allee:stripes", or a model file.
        domain: A shape such as "disk:10", a file, a Domain or a DOLFINx mesh.
        count: How many of the lowest modes. The default goes through the whole unstable band.
        mesh_size: The edge length, for a domain that is not yet meshed.
        degree: Of the Lagrange elements, 1 or 2.
        near: A guess that picks one equilibrium among several.
        vary: A parameter whose thresholds to find, on this domain and on an infinite one.
        range: Its lowest and highest value.
        comm: The ranks to run on. The default is the domain's, else all.
    """
    model = load_model(model)
    _check(model, count, vary, range)
    ranks = comm or getattr(domain, "comm", MPI.COMM_WORLD)
    equilibrium, coexistence = from_root(ranks, lambda: _uniform_state(model, near))
    infinite = None
    if vary is not None and range is not None:
        infinite = from_root(ranks, lambda: threshold(model, vary, range, near=near))
    space = Space(domain_for(model, domain, mesh_size, near, comm), degree)
    coarse = warn_if_coarse(space, equilibrium.fastest.wavelength if equilibrium.fastest else None)

    with closing(_pencil(space)) as pencil:
        pieces = pencil.count_zeros()
        growing = tuple(
            (
                max(pencil.count_below(low), pieces) if low else 0,
                max(pencil.count_below(high), pieces),
            )
            for low, high in equilibrium.bands
        )
        count, notes = _how_many(count, space, equilibrium, growing)
        for note in notes:
            warn_once(space.comm, note)
        values, vectors = pencil.eigenpairs(0, count)
        # The lowest mode that is not constant.
        lowest = values[pieces:] if count > pieces else pencil.eigenpairs(pieces, pieces + 1).values
        vectors *= sqrt(space.domain.measure)
        return Spectrum(
            model=model,
            space=space,
            equilibrium=equilibrium,
            modes=tuple(equilibrium.mode(k2) for k2 in values),
            growing=tuple(numbers for numbers in growing if numbers[0] < numbers[1]),
            pieces=pieces,
            index=leray_schauder(equilibrium, coexistence, pencil, pieces, space),
            smallest_scale=sqrt(lowest[0] / equilibrium.bands[-1][1]) if equilibrium.band else None,
            vary=vary,
            thresholds=onsets(infinite, near, pencil, pieces, space.comm) if infinite else (),
            notes=(coarse, *notes) if coarse else notes,
            vectors=vectors,
        )


def _check(model: Model, count: object, vary: str | None, range: object) -> None:
    if count is not None and (
        isinstance(count, bool) or not isinstance(count, Integral) or count < 1
    ):
        raise InputError(f"The count of modes must be a whole number from 1 up, not {count!r}.")
    if (vary is None) != (range is None):
        raise InputError(
            "A threshold needs both a parameter and its range: --vary P --range LO HI."
        )
    equations = model.reduced()
    if equations.depends_on_space or equations.depends_on_time:
        raise InputError(
            "The model's coefficients vary in space or time, so it has no uniform state whose "
            "modes could grow. For a habitat that varies in space, use `stability`."
        )


def _uniform_state(model: Model, near: Mapping[str, float] | None) -> tuple[Equilibrium, int]:
    """The selected equilibrium, and how many are positive."""
    equilibrium = select_equilibrium(model, near)
    check_diffusion(model, list(equilibrium.state.values()))
    return equilibrium, sum(each.positive for each in find_equilibria(model))


def _pencil(space: Space) -> Pencil:
    stiffness, mass = stiffness_matrix(space), mass_matrix(space)
    try:
        return Pencil(stiffness, mass)
    finally:
        stiffness.destroy()
        mass.destroy()


def _how_many(
    asked: int | None, space: Space, equilibrium: Equilibrium, growing: Sequence[tuple[int, int]]
) -> tuple[int, tuple[str, ...]]:
    """How many modes to compute, and what the user should know about that."""
    notes = []
    through = growing[-1][1] if growing else 0
    endless = bool(equilibrium.bands) and equilibrium.bands[-1][1] == inf
    if endless:
        notes.append(
            "The unstable band has no upper end, so the number of growing modes rises without "
            "limit as the mesh is refined."
        )
    if asked is not None:
        if asked > space.size:
            notes.append(f"This mesh has only {space.size} modes, not {asked}.")
        count = min(int(asked), space.size)
        _require_room(count, space)
        return count, tuple(notes)
    count = max(through + 1, FEWEST_MODES)
    if endless or count > min(MOST_MODES, max(MOST_VALUES // space.size, SAMPLE_MODES)):
        count = SAMPLE_MODES
    if count < through:
        notes.append(
            f"The unstable band reaches mode {through - 1}. All growing modes are counted, but "
            f"only the lowest {count} modes are computed. Use --count for more."
        )
    return min(count, space.size), tuple(notes)


def _require_room(count: int, space: Space) -> None:
    needed = 8 * count * space.size
    if needed > from_root(space.comm, memory_bytes) * space.comm.size / 2:
        raise InputError(
            f"{count} modes on {space.size} nodes need {needed / 1e9:.3g} GB, which is too much "
            "for this machine. Choose a smaller count or a coarser mesh."
        )
