"""Set the numerical core to work on a store's subject."""

from collections.abc import Generator
from contextlib import ExitStack, closing

import numpy as np

from femturing.fem.assembly import build_system
from femturing.fem.system import System
from femturing.solvers.continuation.arclength import at_position
from femturing.solvers.continuation.explorer import Explorer, Limits
from femturing.solvers.continuation.problem import BranchProblem, Vector
from femturing.solvers.continuation.records import Progress, Record
from femturing.solvers.continuation.steady import SteadyProblem
from femturing.solvers.continuation.uniform import UniformProblem
from femturing.studies.diagram.start import Start, starts
from femturing.studies.diagram.store import PointStore


def explore(store: PointStore, switch: int, step: float, most: int) -> Generator[Record]:
    """Begin, or go on from what the store holds. Closing this frees the solvers. Collective."""
    subject, axis = store.subject, store.subject.axis
    with ExitStack() as stack:
        system = build_system(
            subject.model, subject.space, subject.assembly, [axis.name], subject.conditions
        )
        stack.enter_context(closing(system))

        def prepare(start: Start, progress: Progress) -> tuple[BranchProblem, Explorer]:
            first = _first_problem(stack, system, store, start)
            return first, Explorer(first, store, progress, Limits(switch, step, most))

        if records := store.progress.records:
            start = Start(records[0].value, store.read(0)[0], store.uniform, store.sizes)
            _, explorer = prepare(start, store.progress.copy())
        else:
            for start in starts(subject, system):
                first, explorer = prepare(start, Progress())
                mean = system.totals(start.state)[None] / system.measure
                guess = Vector(mean if start.uniform else start.state, axis.position(start.value))
                if (solution := at_position(first, guess)) is not None:
                    store.create(start.uniform, start.sizes)
                    yield explorer.begin(solution)
                    break
        yield from explorer.explore()


def _first_problem(
    stack: ExitStack, system: System, store: PointStore, start: Start
) -> BranchProblem:
    axis, sizes = store.subject.axis, np.array(start.sizes)
    system.set_parameter(axis.name, start.value)
    steady = stack.enter_context(closing(SteadyProblem(system, axis, sizes, start.state)))
    return stack.enter_context(closing(UniformProblem(steady))) if start.uniform else steady
