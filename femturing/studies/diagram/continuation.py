"""Follow branches of steady states."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

from femturing.core.arguments import check_flag, check_real, check_whole
from femturing.core.files import PathLike
from femturing.core.parallel import single_threaded
from femturing.model import Model
from femturing.model.conditions import Given
from femturing.studies.diagram import folder as files
from femturing.studies.diagram.steps import Continuation
from femturing.studies.diagram.store import PointStore
from femturing.studies.diagram.subject import of_model, of_run
from femturing.studies.run import Run
from femturing.studies.setup import DomainSource
from femturing.studies.source import Setup

__all__ = ["Continuation", "continue_branches"]


@single_threaded()
def continue_branches(
    source: Model | Run | PathLike,
    vary: str,
    range: Sequence[float],
    domain: DomainSource | None = None,
    *,
    switch: int = 1,
    mesh_size: float | None = None,
    degree: int | None = None,
    near: Mapping[str, float] | None = None,
    periodic: str | None = None,
    dirichlet: Given | None = None,
    flux: Given | None = None,
    robin: Given | None = None,
    step: float = 0.05,
    max_points: int = 200,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: MPI.Comm | None = None,
) -> Continuation:
    """An iterator over the points of a bifurcation diagram; `finish()` gives that. Collective.

    Args:
        source: A model, to start from its uniform state, or a run or its folder, to start from
            the steady state beside its last one.
        vary: A parameter, or "scale" for a factor on the domain's lengths.
        range: Its lowest and highest value.
        domain: For a model: a shape such as "disk:10", a file, a Domain or a DOLFINx mesh.
        switch: How many further branches to follow, first those that leave branch 0.
        mesh_size: For a model: the edge length, for a domain that is not yet meshed.
        degree: For a model: of the Lagrange elements, 1 (the default) or 2.
        near: For a model: a guess that picks one equilibrium among several.
        periodic: For a model: the axes along which opposite sides are joined.
        dirichlet: Fixed values on the boundary, such as {"u": 0} or {"left:u": 0}.
        flux: Inflows per unit of boundary, keyed in the same way.
        robin: RATE or (RATE, OUTSIDE), for an inflow of RATE (OUTSIDE - species).
        step: The longest step, where the range and each species' size count as 1.
        max_points: The most steps in each direction along a branch.
        out: The folder for the results. If it holds this diagram, the work goes on from there.
        overwrite: Replace the diagram that `out` holds.
        comm: The ranks to run on. The default is the run's or the domain's, else all.

    Raises:
        InputError: If an argument cannot be used.
        ComputationError: From the iterator, if it cannot go on. What it has found is kept.
    """
    switch = check_whole("number of branches to switch to", switch, 0, 10_000)
    step = check_real("step", step, 1e-4, 1)
    max_points = check_whole("number of points", max_points, 1, 100_000)
    overwrite = check_flag("overwrite", overwrite)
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
    folder = None if out is None else files.folder_of(out)
    if folder is not None:
        files.claim(folder, setup.ranks(source), overwrite)  # before the meshing
    loaded = setup.load(source)
    if isinstance(loaded, Run):
        subject = of_run(loaded, vary, range)
    else:
        subject = of_model(loaded, vary, range, setup)
    return Continuation(PointStore(subject, folder), switch, step, max_points, overwrite)
