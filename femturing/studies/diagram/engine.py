"""Set the numerical core to work on a store's subject."""

from collections.abc import Generator
from contextlib import ExitStack, closing

import numpy as np

from femturing.fem.assembly import build_system
from femturing.fem.system import System
from femturing.solvers.continuation.arclength import at_position
from femturing.solvers.continuation.explorer import Explorer
from femturing.solvers.continuation.patterned import PatternedProblem
from femturing.solvers.continuation.problem import Problem, Vector
from femturing.solvers.continuation.records import Progress, Record
from femturing.solvers.continuation.uniform import UniformProblem
from femturing.studies.diagram.start import Start, starts
from femturing.studies.diagram.store import PointStore, copy_of


def explore(store: PointStore, switch: int, step: float, most: int) -> Generator[Record]:
    """Begin, or go on from what the store holds. Closing this frees the solvers. Collective."""
    subject, axis = store.subject, store.subject.axis
    with ExitStack() as stack:
        system = build_system(
            subject.model, subject.space, subject.assembly, [axis.name], subject.conditions
        )
        stack.enter_context(closing(system))

        def prepare(start: Start, progress: Progress) -> tuple[Problem, Explorer]:
            first, patterned = _problems(stack, system, store, start)
            return first, Explorer(
                first, patterned, store, progress, longest_step=step, max_points=most
            )

        if records := store.progress.records:
            start = Start(records[0].value, store.read(0)[0], store.uniform, store.sizes)
            _, explorer = prepare(start, copy_of(store.progress))
        else:
            for start in starts(subject, system):
                first, explorer = prepare(start, Progress())
                mean = system.totals(start.state)[None] / system.measure
                guess = Vector(mean if start.uniform else start.state, axis.position(start.value))
                if (solution := at_position(first, guess)) is not None:
                    store.create(start.uniform, start.sizes)
                    yield explorer.begin(solution)
                    break
        yield from explorer.explore(switch)


def _problems(
    stack: ExitStack, system: System, store: PointStore, start: Start
) -> tuple[Problem, PatternedProblem]:
    """That of branch 0, and that of the others."""
    axis, sizes = store.subject.axis, np.array(start.sizes)
    system.set_parameter(axis.name, start.value)
    patterned = stack.enter_context(closing(PatternedProblem(system, axis, start.state, sizes)))
    if not start.uniform:
        return patterned, patterned
    return stack.enter_context(closing(UniformProblem(system, axis, sizes))), patterned
