"""The stability of any state, from the full coupled linearisation."""

from collections.abc import Mapping

from mpi4py import MPI

from femturing.core.arguments import check_flag, check_whole
from femturing.core.files import PathLike
from femturing.core.parallel import single_threaded, warn_once
from femturing.model import Model
from femturing.model.conditions import Given
from femturing.studies.run import Run
from femturing.studies.setup import DomainSource
from femturing.studies.source import Setup, names_run
from femturing.studies.spectra.folder import claim_folder
from femturing.studies.spectra.linearised import about_model, about_run
from femturing.studies.spectra.stability_result import Stability

__all__ = ["Stability", "names_run", "stability"]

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
    count = check_whole("count", count, 1, MAX_COUNT)
    polish = check_flag("polish", polish)
    setup = Setup(
        domain=domain,
        mesh_size=mesh_size,
        degree=degree,
        near=near,
        periodic=periodic,
        dirichlet=dirichlet,
        flux=flux,
        robin=robin,
        comm=comm,
    )
    if out is not None:
        claim_folder("stability", out, setup.ranks(source), overwrite)
    loaded = setup.load(source)
    if isinstance(loaded, Run):
        result = about_run(loaded, count, polished=polish)
    else:
        result = about_model(loaded, setup, count)
    for note in result.notes:
        warn_once(result.domain.comm, note)
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result
