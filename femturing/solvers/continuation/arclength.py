"""Pseudo-arclength continuation (Keller 1977): a tangent predictor and a Newton corrector.

The predictor's error is of second order in the step. Lengths are in the problem's norm, where the
range and each species' size count as 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from femturing.fem.system import State
from femturing.solvers.continuation.problem import BranchProblem, Vector

NEWTON_STEPS = 10
CONVERGED = 1e-7  # the last correction; Newton's error is then far smaller
CHORD_STEPS, CONTRACTION = 6, 0.2  # at most, after each factorisation, and each one's ratio
DIVERGING = 10  # times the smallest correction so far
MAX_CORRECTION = 0.3  # of the step: a solution further from the predictor may be another branch's
MIN_COSINE = 0.94  # of the tangent's turn in one step, which is 20°
TARGET_TURN = 0.2  # radians in one step
SHORTEST_STEP = 1e-6
# The next step is longer after an easy correction, and shorter after a hard one.
EASY_ITERATIONS, LENGTHEN = 4, 1.6
HARD_ITERATIONS, SHORTEN = 7, 0.6


@dataclass(frozen=True, eq=False)
class Solution:
    x: Vector
    tangent: Vector
    iterations: int = 0


@dataclass(frozen=True, eq=False)
class _Plane:
    """The system bordered by a plane through `guess`, with the Jacobian that was last factored."""

    problem: BranchProblem
    guess: Vector
    normal: Vector
    along: Vector
    """The branch's derivative in the position."""
    schur: float

    def correction(self, x: Vector, residual: State) -> Vector:
        fixed = Vector(self.problem.solve(residual), 0.0)
        offset = self.problem.dot(self.normal, x + fixed - self.guess)
        return fixed - offset / (self.schur or math.nan) * self.along

    def chord_steps(self, x: Vector, size: float) -> tuple[Vector, int]:
        """From x, which a correction of this size has reached. Also says how many were taken."""
        for taken in range(CHORD_STEPS):
            if size < CONVERGED:
                return x, taken
            with np.errstate(all="ignore"):
                change = self.correction(x, self.problem.residual(x))
                last, size = size, self.problem.norm(change)
            if not size < CONTRACTION * last:
                return x, taken
            x += change
        return x, CHORD_STEPS


def correct(
    problem: BranchProblem, guess: Vector, normal: Vector, *, steps: int = NEWTON_STEPS
) -> Solution | None:
    """The solution on the plane through `guess`, or None.

    Newton's method on the bordered system, by block elimination (Keller 1977). Each iteration
    takes one factorisation and two solves, of which the second gives the tangent too. Between
    iterations, the chord method goes on with the same factors for as long as it converges fast.
    """
    x, smallest, helped = guess, math.inf, False
    for iteration in range(1, steps + 1):
        with np.errstate(all="ignore"):
            residual, dF_dp = problem.residual(x), problem.dF_dp(x)
            if not math.isfinite(problem.inner(residual, dF_dp)):
                return None
            problem.factor(x)
            along = Vector(problem.solve(dF_dp), 1.0)
            plane = _Plane(problem, guess, normal, along, problem.dot(normal, along))
            change = plane.correction(x, residual)
            size = problem.norm(change)
        if not size < min(1.0, DIVERGING * smallest):
            return None
        x, smallest = x + change, min(smallest, size)
        if size < CONVERGED:
            tangent = math.copysign(1 / problem.norm(along), plane.schur) * along
            return Solution(x, tangent, iteration + helped)  # Chord steps count as one more.
        x, taken = plane.chord_steps(x, size)
        helped |= taken > 0
    return None


def at_position(problem: BranchProblem, guess: Vector, heading: float = 1.0) -> Solution | None:
    """The solution at the guess's own parameter value. dp/ds gets the sign of `heading`."""
    found = correct(problem, guess, Vector(np.zeros_like(guess.state), heading))
    if found is None:
        return None
    return Solution(Vector(found.x.state, guess.position), found.tangent, found.iterations)


def step_from(problem: BranchProblem, start: Solution, length: float) -> Solution | None:
    """One step, cut short at the range's end. None if it failed or may have left the branch."""
    guess = start.x + length * start.tangent
    found = correct(problem, guess, start.tangent) if 0 <= guess.position <= 1 else None
    beyond = guess if found is None else found.x
    if not 0 <= beyond.position <= 1:
        end, chord = float(beyond.position > 1), beyond - start.x
        guess = start.x + (end - start.x.position) / chord.position * chord
        found = at_position(problem, Vector(guess.state, end), chord.position)
    if found is None or problem.norm(found.x - guess) > MAX_CORRECTION * length:
        return None
    return found if problem.dot(found.tangent, start.tangent) > MIN_COSINE else None


def next_length(problem: BranchProblem, start: Solution, found: Solution, length: float) -> float:
    """Step control by the corrector's iterations and the tangent's turn."""
    turn = math.acos(min(problem.dot(start.tangent, found.tangent), 1.0))
    easy, hard = found.iterations <= EASY_ITERATIONS, found.iterations >= HARD_ITERATIONS
    factor = LENGTHEN if easy else SHORTEN if hard else 1.0
    return length * min(factor, TARGET_TURN / (turn + 1e-9))  # a straight branch has no turn


def between(problem: BranchProblem, a: Solution, b: Solution, share: float) -> Solution | None:
    """The solution part of the way from a to b, from a cubic Hermite guess."""
    chord = b.x - a.x
    bend = problem.norm(chord) * ((1 - share) * a.tangent - share * b.tangent)
    guess = a.x + share * share * (3 - 2 * share) * chord + share * (1 - share) * bend
    return correct(problem, guess, chord)
