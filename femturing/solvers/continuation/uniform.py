"""Uniform steady states. Their eigenvalues are the dispersion relation at the mesh's modes."""

import numpy as np

from femturing.fem.laplacian import mass_matrix, stiffness_matrix
from femturing.fem.system import State, System
from femturing.model import derivative, evaluator
from femturing.model.fields import Floats
from femturing.solvers.continuation.problem import (
    REGULARISATION,
    Axis,
    Eigenvalues,
    Problem,
    Vector,
)
from femturing.solvers.eigen.laplacian import Pencil
from femturing.solvers.linear.direct import rounding_filter
from femturing.theory import Dispersion, family

MOST_MODES = 1000
MOST_REPEATS = 12


class UniformProblem(Problem):
    """A state has one row, the same on all ranks."""

    precision = 1e-11
    sorts_eigenvalues = False

    def __init__(self, system: System, axis: Axis, sizes: Floats) -> None:
        self.axis, self._system, self._sizes = axis, system, sizes
        equations = system.equations
        symbols = [*equations.species, *equations.parameters]
        slopes = [derivative(rate, u) for rate in equations.reaction for u in equations.species]
        self._reaction = evaluator(equations.reaction, symbols)
        self._matrices = evaluator([*slopes, *sum(equations.transport, ())], symbols)
        self._operator = self._forbidden = np.empty(0)
        shape = (16 * len(sizes), len(sizes))
        self._trials = sizes * 10 ** np.random.default_rng(0).uniform(-2, 1, shape)
        stiffness, mass = stiffness_matrix(system.space), mass_matrix(system.space)
        self._pencil = Pencil(stiffness, mass)
        stiffness.destroy()
        mass.destroy()
        self._k2: Floats = np.zeros(0)
        self._shapes: list[Floats] = []

    def residual(self, x: Vector) -> State:
        return np.asarray(self._reaction(*self._arguments(x)))[None]

    def factor(self, x: Vector) -> None:
        jacobian = self._linearisation(x)[0]
        rate = np.sqrt(np.abs(jacobian * jacobian.T)).max() or 1.0
        self._forbidden = self._laws(x)
        # At a fold a conserved total makes a double zero, which the small shift alone cannot lift.
        lift = REGULARISATION * np.eye(len(jacobian)) + self._forbidden.T
        self._operator = rate * lift - jacobian

    def solve(self, b: State) -> State:
        # The search for a fold may land on it exactly. That gives NaN, not an error.
        x = family.solve(self._operator[None], b - b @ self._forbidden)
        return np.asarray(x - x @ self._forbidden)

    def inner(self, a: State, b: State) -> float:
        return float(np.mean(a * b / self._sizes**2))

    def eigenvalues(self, x: Vector, count: int = 0) -> Eigenvalues:
        """Mode by mode, and from right to left within a mode but for conserved totals' zeros."""
        dispersion = Dispersion(*self._linearisation(x))
        species = len(dispersion.jacobian)
        complete = self._reach(max((high for _, high in dispersion.bands), default=0.0))
        k2, values = self._k2, dispersion.eigenvalues(self._k2)
        # Conserved totals are taken out first: near a fold, rounding would make them grow.
        free, totals = self._split_directions(x)
        kinetic = np.linalg.eigvals(free.T @ self._in_units(dispersion.jacobian) @ free)
        values[k2 == 0] = np.pad(np.sort_complex(kinetic)[::-1], (0, totals.shape[1]))

        def kernel(index: int) -> list[State]:
            mode, slot = divmod(index, species)
            operator = self._in_units(dispersion.jacobian - k2[mode] * dispersion.transport)
            basis = free if k2[mode] == 0 else np.eye(species)
            if slot < basis.shape[1]:
                direction = basis @ np.linalg.svd(operator @ basis)[2][-1]
            else:
                direction = totals[:, slot - basis.shape[1]]
            return [np.outer(self._shapes[j], self._sizes * direction) for j in self._repeats(mode)]

        rounding = 1e-12 * np.abs(values[0]).max()
        return Eigenvalues(values.ravel(), float(rounding), complete, kernel)

    def on_mesh(self, state: State) -> State:
        return np.tile(state, (self._system.shape[0], 1))

    def close(self) -> None:
        self._pencil.close()

    def _arguments(self, x: Vector) -> list[float]:
        parameters = self._system.parameters | {self.axis.name: self.axis.value(x.position)}
        return [*x.state[0], *parameters.values()]

    def _linearisation(self, x: Vector) -> Floats:
        species = x.state.shape[1]
        return np.asarray(self._matrices(*self._arguments(x))).reshape(2, species, species)

    def _in_units(self, matrix: Floats) -> Floats:
        return np.asarray(matrix * self._sizes / self._sizes[:, None])

    def _laws(self, x: Vector) -> Floats:
        """The filter for the totals that the reactions conserve at x's parameter value.

        They are tried at many states, since near a singular point rounding can hide a law, and a
        Jacobian that is singular only there can feign one.
        """
        species = len(self._sizes)
        with np.errstate(all="ignore"):
            rates = np.asarray(self._reaction(*self._trials.T, *self._arguments(x)[species:])).T
        rates = rates[np.isfinite(rates).all(axis=1)]
        if len(rates) <= species:
            return np.zeros((species, species))
        rates /= np.abs(rates / self._sizes).max(axis=1, keepdims=True) + 1e-300
        return rounding_filter(rates, np.abs(rates).sum(axis=0))

    def _split_directions(self, x: Vector) -> tuple[Floats, Floats]:
        """As columns in the species' units, the changes that keep the totals, and the others."""
        forbidden = self._laws(x)
        columns, laws = np.linalg.svd(self._in_units(forbidden.T))[2].T, round(forbidden.trace())
        return columns[:, laws:], columns[:, :laws]

    def _reach(self, k2: float) -> bool:
        """Have the modes up to k², and some more. False if they are too many."""
        most = min(MOST_MODES, self._pencil.size)
        if len(self._k2) < most and not (len(self._k2) and self._k2[-1] > 1.05 * k2):
            stop = min(self._pencil.count_below(1.3 * k2 + 1e-300) + MOST_REPEATS, most)
            # Begun anew at the last cluster, whose vectors must come from one solve.
            start = int(np.searchsorted(self._k2, 0.999 * self._k2.max(initial=0)))
            values, vectors = self._pencil.eigenpairs(start, max(stop, len(self._k2)))
            self._k2, self._shapes[start:] = np.append(self._k2[:start], values), vectors
        return bool(self._k2[-1] > k2 or len(self._k2) == self._pencil.size)

    def _repeats(self, mode: int) -> list[int]:
        """The modes that only the mesh's own error may have split from this one."""
        k2, space = self._k2[mode], self._system.space
        # The second term is what the uneven masses of a lattice's corners do.
        error = (k2 * space.domain.mesh_size**2 / 12) ** space.degree + 4 / space.size
        gaps = np.abs(self._k2 - k2)
        others = [int(j) for j in np.argsort(gaps) if j != mode and gaps[j] <= error * k2]
        return [mode, *others][:MOST_REPEATS]
