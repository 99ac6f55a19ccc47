"""Where steps must end, so that none jumps over an event that the equations set in time."""

import math
from bisect import bisect_right
from itertools import chain, pairwise

import sympy
from sympy.core.relational import Relational

from femturing.fem.system import System
from femturing.model import TIME, symbol
from femturing.model.evaluation import with_values

FEWEST_STEPS = 100  # in a run whose equations depend on time


class Forcing:
    """Error control sees the equations only where steps end, and at rest steps grow very long."""

    def __init__(self, system: System, end: float) -> None:
        equations, conditions = system.equations, system.boundaries.conditions
        rows = (equations.reaction, equations.potential, *equations.diffusion)
        terms = sympy.Tuple(*chain(*rows), *(each.formula for each in conditions))
        switches = _switch_times(terms, system.parameters)
        # At its two ends a pulse may be off.
        middles = [(first + second) / 2 for first, second in pairwise(switches)]
        self._stops = [*sorted(switches + middles), math.inf]
        self._longest = end / FEWEST_STEPS if terms.has(TIME) else math.inf
        self._end = end
        self.last_switch = max(switches, default=0.0)

    def next_stop(self, t: float) -> float:
        stop = min(self._stops[bisect_right(self._stops, t)], self._end)
        return stop if stop - t < 1.5 * self._longest else t + self._longest


def _switch_times(terms: sympy.Tuple, parameters: dict[str, float]) -> list[float]:
    """Of conditions that are linear in time, such as t > 100 and abs(t - 50) < 1."""
    values = {symbol(name): value for name, value in parameters.items()}
    levels = [each.lhs - each.rhs for each in terms.atoms(Relational)]
    levels += [each.args[0] for each in terms.atoms(sympy.sign, sympy.Abs)]
    times = set()
    for level in levels:
        for side in (1, -1):
            line = with_values(level, values).replace(sympy.Abs, lambda inner, s=side: s * inner)
            if line.free_symbols == {TIME} and (slope := line.diff(TIME)).is_Number and slope != 0:
                times.add(float(-line.subs(TIME, 0) / slope))
    return sorted(time for time in times if time > 0)
