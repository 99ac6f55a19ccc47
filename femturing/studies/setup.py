"""The domain and mesh size that suit a model, where the user gave none."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.domain import Domain
from femturing.domain.loading import DomainRequest, Source, as_request, load_request
from femturing.fem.habitat import mean_model
from femturing.fem.space import Space
from femturing.model import Model
from femturing.theory import select_equilibrium

type DomainSource = Source | DomainRequest

CELLS_PER_WAVELENGTH = 10
WAVELENGTHS_ACROSS = 8
WAVELENGTH_SLACK = 0.2  # relative: a smaller change is not worth a new mesh


def suited_domain(
    model: Model,
    source: DomainSource | None,
    mesh_size: float | None,
    near: Mapping[str, float] | None,
    comm: MPI.Comm | None,
) -> Domain:
    """Collective.

    A habitat's mean is known only on a mesh, so a mesh sized without it may be made again.
    """
    domain = _domain_for(model, source, mesh_size, near, comm)
    sized = mesh_size is not None or model.defaults.mesh_size is not None
    if not model.habitat or sized or not isinstance(source, str | os.PathLike):
        return domain
    mean = mean_model(model, Space(domain))
    assumed, actual = (fastest_wavelength(each, near) for each in (model, mean))
    if actual is None or (assumed and abs(assumed - actual) <= WAVELENGTH_SLACK * actual):
        return domain
    return _domain_for(mean, source, mesh_size, near, comm)


def _domain_for(
    model: Model,
    source: DomainSource | None,
    mesh_size: float | None,
    near: Mapping[str, float] | None,
    comm: MPI.Comm | None,
) -> Domain:
    request = as_request(source)
    source = model.defaults.domain if request.source is None else request.source
    suggestion = model.defaults.mesh_size
    unsized = source is None or (suggestion is None and mesh_size is None)
    if unsized and (wavelength := fastest_wavelength(model, near)) is not None:
        suggestion = suggestion or wavelength / CELLS_PER_WAVELENGTH
        side = float(f"{WAVELENGTHS_ACROSS * wavelength:.2g}")
        source = f"rectangle:{side:g}x{side:g}" if source is None else source
    if source is None:
        raise InputError(
            "Give a domain, such as --domain rectangle:50x50 or a mesh file. The model has no "
            "default one, and no unstable wavelength to size one by."
        )
    request = replace(request, source=source, suggested_size=suggestion)
    return load_request(request, mesh_size, comm)


def fastest_wavelength(model: Model, near: Mapping[str, float] | None) -> float | None:
    # A run from a given start needs no equilibrium.
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        if fastest := select_equilibrium(model, near, at=(0, 0, 0, 0)).fastest:
            return fastest.wavelength
    return None
