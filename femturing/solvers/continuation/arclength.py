"""Pseudo-arclength steps along a branch."""

import math
from dataclasses import dataclass

import numpy as np

from femturing.solvers.continuation.problem import Problem, Vector

NEWTON_STEPS = 10
CONVERGED = 1e-7  # the last correction; Newton's error is then far smaller
STRAIGHT_ENOUGH = 0.94  # the cosine of the turn in one step
SHORTEST_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    x: Vector
    tangent: Vector
    iterations: int = 0


def correct(
    problem: Problem, guess: Vector, normal: Vector, *, steps: int = NEWTON_STEPS
) -> Solution | None:
    """The solution on the plane through `guess`, by Newton's method on the bordered system."""
    x, smallest = guess, math.inf
    for iteration in range(1, steps + 1):
        with np.errstate(all="ignore"):
            residual, slope = problem.residual(x), problem.parameter_slope(x)
            if not math.isfinite(problem.inner(residual, slope)):
                return None
            problem.factor(x)
            fixed, along = Vector(problem.solve(residual), 0.0), Vector(problem.solve(slope), 1.0)
            lean = problem.dot(normal, along)
            change = fixed - problem.dot(normal, x + fixed - guess) / (lean or math.nan) * along
            size = problem.norm(change)
        if not size < min(1.0, 10 * smallest):
            return None
        x, smallest = x + change, min(smallest, size)
        if size < CONVERGED:
            return Solution(x, math.copysign(1 / problem.norm(along), lean) * along, iteration)
    return None


def at_position(problem: Problem, guess: Vector, heading: float = 1.0) -> Solution | None:
    """The solution at the guess's own parameter value."""
    found = correct(problem, guess, Vector(np.zeros_like(guess.state), heading))
    if found is None:
        return None
    return Solution(Vector(found.x.state, guess.position), found.tangent, found.iterations)


def step_from(problem: Problem, start: Solution, length: float) -> Solution | None:
    """One step, cut short at the range's end. None if it failed or may have left the branch."""
    guess = start.x + length * start.tangent
    found = correct(problem, guess, start.tangent) if 0 <= guess.position <= 1 else None
    beyond = guess if found is None else found.x
    if not 0 <= beyond.position <= 1:
        end, chord = float(beyond.position > 1), beyond - start.x
        guess = start.x + (end - start.x.position) / chord.position * chord
        found = at_position(problem, Vector(guess.state, end), chord.position)
    if found is None or problem.norm(found.x - guess) > 0.3 * length:
        return None
    return found if problem.dot(found.tangent, start.tangent) > STRAIGHT_ENOUGH else None


def next_length(problem: Problem, start: Solution, found: Solution, length: float) -> float:
    turn = math.acos(min(problem.dot(start.tangent, found.tangent), 1.0))
    growth = 1.6 if found.iterations <= 4 else 1.0 if found.iterations <= 6 else 0.6
    return length * min(growth, 0.2 / (turn + 1e-9))


def between(problem: Problem, a: Solution, b: Solution, share: float) -> Solution | None:
    """The solution part of the way from a to b, from a cubic Hermite guess."""
    chord = b.x - a.x
    bend = problem.norm(chord) * ((1 - share) * a.tangent - share * b.tangent)
    guess = a.x + share * share * (3 - 2 * share) * chord + share * (1 - share) * bend
    return correct(problem, guess, chord)
