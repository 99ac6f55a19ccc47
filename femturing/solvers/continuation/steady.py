"""Steady states of the discrete system: one alone, along a branch, and the uniform ones."""

from contextlib import closing

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.errors import ComputationError
from femturing.fem.laplacian import mass_matrix, stiffness_matrix
from femturing.fem.system import State, System
from femturing.model import evaluator
from femturing.solvers.continuation.problem import Axis, BranchProblem, Eigenvalues, Kind, Vector
from femturing.solvers.continuation.sizes import or_largest, present_sizes, relative_norm
from femturing.solvers.eigen.laplacian import Pencil
from femturing.solvers.eigen.pencil import CoupledPencil
from femturing.solvers.eigen.rightmost import Rightmost
from femturing.solvers.linear.direct import DirectSolver
from femturing.theory import Dispersion, family
from femturing.theory.conservation import conservation_laws
from femturing.theory.linearisation import Linearisation

# Solves use this much of the spectral scale as a shift. That keeps conserved totals, and does not
# push a pattern along a neutral direction.
REGULARISATION = 1e-8

# Of the spectral scale:
NEUTRAL = 1e-6  # a mesh pins a free translation about this weakly
REPEAT = 1e-3  # eigenvalues this close may be one, split by the mesh
EVEN_RATE = 1e-8  # rates that differ by less from place to place differ by rounding

UNIFORM = 1e-6  # a pattern's relative amplitude

# Refining a state.
MOST_STEPS = 400
CONVERGED = 1e-9  # the last change, relative to each species' size
# A step's relative length, and the share of it by which the linearisation may miss. A long step is
# safe where the equations are linear, as for a dying species.
SHORT_STEP, SHORT_MISS = 0.05, 0.5
LONG_STEP, LONG_MISS = 2, 1e-3
CLOSE_MISS = 0.1
# The factors by which the pseudo-time step changes after a close, a fair and a rejected step.
LEAP, LENGTHEN, SHORTEN = 10, 1.5, 4
FIRST_DAMPING = 1e3  # times the least shift, once Newton's own step is rejected


def newton_refine(system: System, state: State, sizes: Floats | None = None) -> tuple[State, int]:
    """The steady state, and the number of steps to it. Collective.

    Pseudo-transient continuation (Kelley and Keyes 1998): each step is linearly implicit Euler,
    with 1/shift as its length. It starts out so long that it is Newton's, which converges
    quadratically, and is shortened to follow the dynamics wherever Newton's fails.
    Changes are measured against `sizes`, by default the species' own.
    """
    state = np.array(state)
    system.constrain(0.0, state)
    units = or_largest(present_sizes(system, state)) if sizes is None else sizes
    rates = np.empty(system.shape)
    with closing(CoupledPencil(system, 0.0, state)) as pencil:
        shift = least = REGULARISATION * pencil.spectral_scale

    with closing(DirectSolver(system)) as solver, np.errstate(all="ignore"):
        for count in range(1, MOST_STEPS + 1):
            system.rhs(0.0, state, rates)
            solver.factor(0.0, state, shift)
            change = solver.solve(rates)
            length = relative_norm(system, change, units)
            if length < CONVERGED and shift == least:
                return state + change, count
            # How far the linearisation missed, measured as a second Newton step would see it.
            system.rhs(0.0, state + change, rates)
            second = solver.solve(rates - shift * system.mass_times(change))
            miss = relative_norm(system, second, units)
            allowed = (
                SHORT_MISS if length < SHORT_STEP else LONG_MISS if length < LONG_STEP else 0.0
            )
            if miss < allowed * length + CONVERGED:
                state += change
                close = miss < CLOSE_MISS * length + CONVERGED
                shift = max(shift / (LEAP if close else LENGTHEN), least)
            else:
                shift = max(SHORTEN * shift, FIRST_DAMPING * least)
    raise ComputationError(
        f"No steady state was found within {MOST_STEPS} steps of this state. It may oscillate or "
        "still be moving: run it for longer."
    )


class SteadyProblem(BranchProblem):
    """The unknowns are nodal values. Solves are by sparse LU."""

    precision = 1e-5
    tracks_eigenvalues = False

    def __init__(self, system: System, axis: Axis, sizes: Floats, typical: State) -> None:
        super().__init__(system, axis, sizes)
        with closing(CoupledPencil(system, 0.0, typical)) as pencil:
            self._spectral_scale = pencil.spectral_scale
        masses = system.mass_diagonal
        self._weights = masses / sizes**2 / system.comm.allreduce(masses.sum())
        self._solver = DirectSolver(system)
        self._rightmost = Rightmost(system)
        self._idle = 1

    def residual(self, x: Vector) -> State:
        rates = np.empty(self.system.shape)
        self._select(x)
        self.system.rhs(0.0, x.state, rates)
        return rates

    def factor(self, x: Vector) -> None:
        self._select(x)
        self._solver.factor(0.0, x.state, REGULARISATION * self._spectral_scale)

    def solve(self, b: State) -> State:
        return self._solver.solve(b)

    def inner(self, a: State, b: State) -> float:
        return float(self.system.comm.allreduce(float(np.vdot(a, self._weights * b))))

    def eigenvalues(self, x: Vector, count: int = 0) -> Eigenvalues:
        self._select(x)
        # Each decaying eigenvalue that is asked for may cost another survey of the half-plane.
        spare = 1 if count else self._idle + 2
        found = self._rightmost.solve(0.0, x.state, count=max(count, 1), spare=spare)
        values = found.values

        def kernel(index: int) -> list[State]:
            gaps = np.abs(values - values[index])
            near = (gaps <= REPEAT * self._spectral_scale) & (values.imag == 0)
            others = [j for j in np.argsort(gaps) if near[j] and j != index]
            return [np.ascontiguousarray(found.vectors[j].real) for j in (index, *others)]

        neutral = max(found.rounding, NEUTRAL * self._spectral_scale)
        spectrum = Eigenvalues(values, neutral, found.complete, kernel)
        if not count:
            self._idle = len(spectrum.zeros)
        return spectrum

    def bifurcating(self, kind: Kind) -> BranchProblem | None:
        return self if kind == "branch" else None

    def loses_pattern(self, start: Vector, end: Vector, *, bifurcated: bool) -> bool:
        one, other = self._pattern(start.state), self._pattern(end.state)
        sizes = np.sqrt([self.inner(one, one), self.inner(other, other)])
        if sizes[0] > UNIFORM and (sizes[1] < UNIFORM or self.inner(one, other) < 0):
            # A habitat's or a boundary's imprint on the first branch may simply change its sign.
            return bifurcated or self._keeps_uniform(end)
        return False

    def close(self) -> None:
        self._solver.close()
        self._rightmost.close()

    def _select(self, x: Vector) -> None:
        self.system.set_parameter(self.axis.name, self.axis.value(x.position))

    def _pattern(self, state: State) -> State:
        return np.asarray(state - self.system.totals(state) / self.system.measure)

    def _keeps_uniform(self, x: Vector) -> bool:
        """Whether a uniform state changes at the same rate everywhere."""
        system = self.system
        rates = self.residual(Vector(x.state - self._pattern(x.state), x.position))
        mean = system.reduce(rates.sum(axis=0)) / system.measure
        uneven = (rates - np.outer(system.volumes, mean)) / system.mass_diagonal
        return self.inner(uneven, uneven) < (EVEN_RATE * self._spectral_scale) ** 2


MOST_MODES = 1000
MOST_REPEATS = 12
# Times the largest unstable k²: the modes must reach the first, and are computed up to the second.
NEEDED, COMPUTED = 1.05, 1.3
CLUSTER = 0.999  # of a k²: modes above this may be its repeats
ROUNDING = 1e-12  # of the kinetics' largest eigenvalue


class UniformProblem(BranchProblem):
    """Uniform states, whose eigenvalues are the dispersion relation at the mesh's modes.

    The unknowns are one row, the same on all ranks. Branches that leave solve `patterned`.
    """

    precision = 1e-11
    tracks_eigenvalues = True

    def __init__(self, patterned: BranchProblem) -> None:
        system, sizes = patterned.system, patterned.sizes
        super().__init__(system, patterned.axis, sizes)
        self._patterned = patterned
        self._form = form = system.form
        self._sources = evaluator(form.sources, [*form.species, *form.parameters])
        self._operator = self._forbidden = np.empty(0)
        self._splits: dict[float, tuple[Floats, Floats]] = {}
        stiffness, mass = stiffness_matrix(system.space), mass_matrix(system.space)
        self._pencil = Pencil(stiffness, mass)
        stiffness.destroy()
        mass.destroy()
        self._k2: Floats = np.zeros(0)
        self._shapes: list[Floats] = []

    def residual(self, x: Vector) -> State:
        return np.asarray(self._sources(*x.state[0], *self._parameters(x).values()))[None]

    def factor(self, x: Vector) -> None:
        jacobian = self._linearisation(x).jacobian
        rate = np.sqrt(np.abs(jacobian * jacobian.T)).max() or 1.0
        totals = self._split_directions(x)[1]
        # It takes a row of changes to its part that would alter a conserved total.
        self._forbidden = self._in_units(totals @ totals.T)
        # At a fold a conserved total makes a double zero, which the small shift alone cannot lift.
        lift = REGULARISATION * np.eye(len(jacobian)) + self._forbidden.T
        self._operator = rate * lift - jacobian

    def solve(self, b: State) -> State:
        # The search for a fold may land on it exactly. That gives NaN, not an error.
        x = family.solve(self._operator[None], b - b @ self._forbidden)
        return np.asarray(x - x @ self._forbidden)

    def inner(self, a: State, b: State) -> float:
        return float(np.mean(a * b / self.sizes**2))

    def eigenvalues(self, x: Vector, count: int = 0) -> Eigenvalues:
        """Mode by mode, and from right to left within a mode but for conserved totals' zeros."""
        linear = self._linearisation(x)
        dispersion = Dispersion(linear.jacobian, linear.transport)
        species = len(dispersion.jacobian)
        complete = self._ensure_modes(max((high for _, high in dispersion.bands), default=0.0))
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
            return [np.outer(self._shapes[j], self.sizes * direction) for j in self._repeats(mode)]

        rounding = ROUNDING * np.abs(values[0]).max()
        return Eigenvalues(values.ravel(), float(rounding), complete, kernel)

    def bifurcating(self, kind: Kind) -> BranchProblem | None:
        return self._patterned.bifurcating(kind)

    def on_mesh(self, state: State) -> State:
        return np.tile(state, (self.system.shape[0], 1))

    def restrict(self, state: State) -> State:
        return self.system.totals(state)[None] / self.system.measure

    def close(self) -> None:
        self._pencil.close()

    def _parameters(self, x: Vector) -> dict[str, float]:
        return self.system.parameters | {self.axis.name: self.axis.value(x.position)}

    def _linearisation(self, x: Vector) -> Linearisation:
        return Linearisation(self._form, x.state[0], self._parameters(x))

    def _in_units(self, matrix: Floats) -> Floats:
        return np.asarray(matrix * self.sizes / self.sizes[:, None])

    def _split_directions(self, x: Vector) -> tuple[Floats, Floats]:
        """The changes that keep the conserved totals, and the others.

        Both are orthonormal columns in the species' units. A total's weights may hold the
        parameter, so they are found at each of its values.
        """
        if x.position not in self._splits:
            laws = conservation_laws(self._form.species, self._form.sources, self._parameters(x))
            columns = np.linalg.svd(laws * self.sizes)[2].T
            self._splits[x.position] = columns[:, len(laws) :], columns[:, : len(laws)]
        return self._splits[x.position]

    def _ensure_modes(self, k2: float) -> bool:
        """Have the modes up to k², and some more. False if they are too many."""
        most = min(MOST_MODES, self._pencil.size)
        if len(self._k2) < most and not (len(self._k2) and self._k2[-1] > NEEDED * k2):
            stop = min(self._pencil.count_below(COMPUTED * k2 + 1e-300) + MOST_REPEATS, most)
            # Begun anew at the last cluster, whose vectors must come from one solve.
            start = int(np.searchsorted(self._k2, CLUSTER * self._k2.max(initial=0)))
            values, vectors = self._pencil.eigenpairs(start, max(stop, len(self._k2)))
            self._k2, self._shapes[start:] = np.append(self._k2[:start], values), vectors
        return bool(self._k2[-1] > k2 or len(self._k2) == self._pencil.size)

    def _repeats(self, mode: int) -> list[int]:
        """The modes that only the mesh's own error may have split from this one."""
        k2, space = self._k2[mode], self.system.space
        # The relative error of a discrete k² is (kh)²/12 at degree 1, and of order 2p at degree p.
        # The second term is what the uneven masses of a lattice's corners do.
        error = (k2 * space.domain.mesh_size**2 / 12) ** space.element.degree + 4 / space.size
        gaps = np.abs(self._k2 - k2)
        others = [int(j) for j in np.argsort(gaps) if j != mode and gaps[j] <= error * k2]
        return [mode, *others][:MOST_REPEATS]
