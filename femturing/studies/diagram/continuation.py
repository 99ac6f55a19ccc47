"""Follow branches of steady states."""

import weakref
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from femturing.core.arguments import check_flag, check_real, check_whole
from femturing.core.errors import ComputationError, FemturingError
from femturing.core.files import PathLike
from femturing.core.interrupts import Interrupts
from femturing.core.parallel import from_root, single_threaded, warn_once
from femturing.model import Model
from femturing.model.conditions import BoundaryConditions, Given
from femturing.solvers.continuation.arclength import at_position
from femturing.solvers.continuation.explorer import Explorer, Limits
from femturing.solvers.continuation.problem import BranchProblem, Vector
from femturing.solvers.continuation.records import Progress, Record
from femturing.solvers.continuation.steady import SteadyProblem
from femturing.solvers.continuation.uniform import UniformProblem
from femturing.studies.diagram.diagram import Diagram, Point, point_of
from femturing.studies.diagram.folder import (
    PICTURE,
    Manifest,
    PointStore,
    diagram_folder,
    work_so_far,
)
from femturing.studies.diagram.start import Start, on_chosen_mesh, starts, vary_model, vary_run
from femturing.studies.run import Run
from femturing.studies.setup import DomainSource, ProblemOptions
from femturing.studies.source import load_source, ranks_of
from femturing.studies.stored_problem import stored_element
from femturing.studies.verification import MOST_REFINEMENTS, MeshChoice, warning

INTERRUPTED = "It was interrupted. The same command or call goes on from here."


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
) -> "Continuation":
    """An iterator over the points of a bifurcation diagram; `finish()` gives that. Collective.

    Args:
        source: A model, to start from its uniform state, or a run or its folder, to start from
            the steady state beside its last one.
        vary: A parameter, or "scale" for a factor on the domain's lengths.
        range: Its lowest and highest value.
        domain: For a model: a shape such as "disk:10", a file, a Domain or a DOLFINx mesh.
        switch: How many further branches to follow, first those that leave branch 0.
        mesh_size: For a model: the edge length, for a domain that is not yet meshed. If neither
            you nor the preset gives one, a mesh is chosen for the unstable band. If a pattern
            proves too sharp for it, the points begin again from number 0 on a finer one.
        degree: For a model: of the elements, as for `simulate`. It is chosen too, if the mesh is.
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
    limits = Limits(
        switches=check_whole("number of branches to switch to", switch, 0, 10_000),
        longest_step=check_real("step", step, 1e-4, 1),
        max_points=check_whole("number of points", max_points, 1, 100_000),
    )
    overwrite = check_flag("overwrite", overwrite)
    options = ProblemOptions(
        domain=domain,
        mesh_size=mesh_size,
        degree=degree,
        near=near,
        periodic=periodic,
        boundaries=BoundaryConditions.given(dirichlet, flux, robin),
        comm=comm,
    )
    stored, choice = None, None
    if out is not None:  # before the meshing
        folder = diagram_folder(out, ranks_of(source, options))
        stored = work_so_far(folder, overwrite)
    loaded = load_source(source, options)
    if isinstance(loaded, Run):
        problem, variation = vary_run(loaded, vary, range)
    else:
        if stored is not None:
            options = _as_stored(options, loaded, folder.path, stored)
        problem, variation, choice = vary_model(loaded, vary, range, options, stored is None)
    store = PointStore(
        problem, variation, None if out is None else diagram_folder(out, problem.comm)
    )
    return Continuation(store, limits, overwrite, choice)


def _as_stored(
    options: ProblemOptions, model: Model, folder: Path, stored: Manifest
) -> ProblemOptions:
    """What the options leave open is as it was when the stored diagram began. Collective."""
    if stored.chosen_mesh_size and not (options.mesh_size or model.defaults.mesh_size):
        degree = stored.degree if options.degree is None else options.degree
        return replace(options, mesh_size=stored.chosen_mesh_size, degree=degree)
    family = from_root(options.ranks, lambda: stored_element(folder, stored.degree))
    is_quadratic = family == "quadratic" and options.degree == stored.degree
    return replace(options, element=family) if is_quadratic else options


class Continuation:
    """Yields each new point once it is stored. Every rank must take the same steps.

    A loop that is broken off frees the solvers, and a later loop or `finish` goes on from there.
    """

    def __init__(
        self, store: PointStore, limits: Limits, overwrite: bool, choice: MeshChoice | None = None
    ) -> None:
        self._choice, self._refinements = choice, 0
        self._store, self._limits, self._comm = store, limits, store.problem.comm
        self._overwrite, self._finished = overwrite, False
        # A loop alone holds its generator, so that leaving the loop closes it.
        self._running: weakref.WeakSet[Generator[Point]] = weakref.WeakSet()
        self._held: Iterator[Point] | None = None
        store.take_up(overwrite)
        self._given = len(store.progress.records)

    @property
    def diagram(self) -> Diagram:
        """What there is so far."""
        return Diagram(self._store)

    def finish(self) -> Diagram:
        """Compute all that is left. Collective."""
        for _ in self:
            pass
        return self.diagram

    def close(self) -> None:
        """Free the solvers after `next`, as leaving a loop does. Collective."""
        for generator in list(self._running):
            generator.close()
        self._held = None

    def __iter__(self) -> Iterator[Point]:
        self.close()
        self._running.add(generator := self._points())
        return generator

    def __next__(self) -> Point:
        if self._held is None:
            self._held = iter(self)
        return next(self._held)

    def __repr__(self) -> str:
        store = self._store
        title = f"{store.problem.model.title} in {store.variation.axis.name}"
        return f"<Continuation of {title}: {len(store.progress.records)} points, {store.status}>"

    def _points(self) -> Generator[Point]:
        if self._finished:
            return
        store = self._store
        with store.lock():
            # Another writer may have been there since.
            store.take_up(self._overwrite and not store.progress.records)
            try:
                yield from self._computed()
                while self._refine():
                    yield from self._computed()
            except (GeneratorExit, KeyboardInterrupt):
                self._stop("interrupted", INTERRUPTED)
                raise
            except Exception as error:
                self._stop("failed", str(error) or type(error).__name__)
                if not (isinstance(error, ComputationError) and self._store.progress.records):
                    raise
                with suppress(FemturingError):
                    self._draw()
                diagram = self.diagram
                self._warn_if_unresolved()
                kept = f" The points so far are in {diagram.folder}." if diagram.folder else ""
                raise ComputationError(f"{error}{kept}", diagram) from error
            self._conclude()

    def _computed(self) -> Iterator[Point]:
        store, more = self._store, True
        with closing(_explore(store, self._limits)) as records:
            while more:
                with single_threaded(), Interrupts(self._comm) as interrupts:
                    more = next(records, None) is not None
                    if interrupts.requested():  # The signal may end the process on leaving.
                        self._stop("interrupted", INTERRUPTED)
                while self._given < len(store.progress.records):
                    self._given += 1
                    yield point_of(store.progress.records[self._given - 1])

    def _refine(self) -> bool:
        """Begin again on a finer mesh, if this one was chosen here and did not do."""
        store, resolution = self._store, self.diagram.resolution
        if resolution.resolved or self._choice is None or self._refinements == MOST_REFINEMENTS:
            return False
        if (problem := self._choice.after(store.problem.space, resolution)) is None:
            return False
        self._store = PointStore(*on_chosen_mesh(problem, store.variation), store.folder)
        self._given, self._refinements = 0, self._refinements + 1
        return True

    def _warn_if_unresolved(self) -> None:
        if not (resolution := self.diagram.resolution).resolved:
            of_run = self._store.variation.digest is not None
            warn_once(self._comm, warning("This diagram", resolution, of_run=of_run))

    def _stop(self, status: str, message: str) -> None:
        if self._store.progress.records:
            with suppress(FemturingError):  # A full disk must not hide the first cause.
                self._store.set_status(status, message)

    def _conclude(self) -> None:
        store, switches, message = self._store, self._limits.switches, ""
        if (found := len(store.progress.branches) - 1) < switches:
            message = (
                f"Found {found} of the {switches} branches that were asked for: the branch "
                "points met so far give no more. See where each branch stops, and why."
            )
            warn_once(self._comm, message)
        store.commit(store.progress, "finished", message)
        self._finished = True
        self._warn_if_unresolved()
        self._draw()

    def _draw(self) -> None:
        if self._store.folder is not None:
            self.diagram.plot(self._store.folder.path / PICTURE)


def _explore(store: PointStore, limits: Limits) -> Generator[Record]:
    """Begin, or go on from what the store holds. Closing this frees the solvers. Collective."""
    axis = store.variation.axis
    with ExitStack() as stack:
        system = stack.enter_context(closing(store.problem.system([axis.name])))

        def first_problem(start: Start) -> BranchProblem:
            system.set_parameter(axis.name, start.value)
            steady = SteadyProblem(system, axis, np.array(start.sizes), start.state)
            stack.callback(steady.close)
            return stack.enter_context(closing(UniformProblem(steady))) if start.uniform else steady

        if records := store.progress.records:
            start = Start(records[0].value, store.read(0)[0], store.uniform, store.sizes)
            inspect = stack.enter_context(closing(store.inspector()))
            explorer = Explorer(first_problem(start), store, store.progress.copy(), limits, inspect)
        else:
            for start in starts(store.problem, store.variation, system):
                first = first_problem(start)
                guess = Vector(first.restrict(start.state), axis.position(start.value))
                if (solution := at_position(first, guess)) is not None:
                    break
            assert solution is not None  # `starts` raises an error when it has no more.
            store.create(start.uniform, start.sizes)
            inspect = stack.enter_context(closing(store.inspector()))
            explorer = Explorer(first, store, Progress(), limits, inspect)
            yield explorer.begin(solution)
        yield from explorer.explore()
