"""A model's reaction and transport at a uniform state, and whether they are well posed.

Densities must stay non-negative, and no eigenvalue of the transport may have a negative real part.
That is Petrovskii's condition for a parabolic system, with zero allowed for a species that does
not move.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import sympy
from numpy.typing import ArrayLike

from femturing.core.errors import InputError, warn
from femturing.model import Equations, Model, Needs, NormalForm, derivative, evaluator, normal_form
from femturing.model.formula.symbols import COORDINATES, PLACE
from femturing.theory.linearisation import Linearisation

HANDLES = Needs.NOTHING  # by all of the theory, but for the linearisation

_compiled = lru_cache(maxsize=128)(evaluator)


class Kinetics:
    """Functions of states with shape (count, n), frozen at one place and time (x, y, z, t)."""

    def __init__(self, model: Model, at: Sequence[float] | None = None) -> None:
        self.names = tuple(model.species)
        self.signed = np.array([name in model.signed for name in model.species])
        self.form = form = normal_form(model)
        form.require(HANDLES, "The theory of uniform states")
        if at is None and (form.depends_on_space or form.depends_on_time):
            causes = ", ".join([*form.place_names(), *map(str, form.fields)])
            raise InputError(
                f"The model's coefficients vary in space or time, through {causes}, so it has no"
                " uniform equilibrium. Freeze them with `analyze --at` (at= in Python), or start a"
                " run from --initial."
            )
        self.place = place = (0.0,) * len(PLACE) if at is None else _place(at)
        self._parameters = {each.name: model.parameters[each.name] for each in form.parameters}
        self.constants = dict(
            zip((*form.parameters, *PLACE), (*self._parameters.values(), *place), strict=True)
        )

    def reaction(self, states: np.ndarray, place: Sequence | None = None) -> np.ndarray:
        return self._evaluate(self.form.sources, states, place)

    def jacobian(self, states: np.ndarray) -> np.ndarray:
        return Linearisation(self.form, states, self._parameters, self.place).jacobian

    def transport(self, states: np.ndarray, place: Sequence | None = None) -> np.ndarray:
        return Linearisation(self.form, states, self._parameters, place or self.place).transport

    def potential_gradient(self, states: np.ndarray, place: Sequence | None = None) -> np.ndarray:
        """The gradient of each potential in space at a fixed state: shape (count, n, 3)."""
        parts = [derivative(each.potential, x) for each in self.form.balances for x in COORDINATES]
        return self._evaluate(parts, states, place).reshape(*states.shape, len(COORDINATES))

    def is_root(self, states: np.ndarray) -> np.ndarray:
        """Whether every rate is only the rounding of the terms that should cancel in it."""
        rates, sizes = np.split(self._evaluate(_rates_and_sizes(self.form), states), 2, axis=-1)
        with np.errstate(all="ignore"):
            shifts = np.abs(self.jacobian(states) * states[:, None, :])
            sizes = sizes + np.where(np.isfinite(shifts), shifts, 0).sum(axis=-1)
            ratios = np.where(rates == 0, 0, np.abs(rates) / sizes)
        return np.all(np.isfinite(sizes) & (ratios < 1e-13), axis=-1)

    def coexist(self, states: np.ndarray) -> np.ndarray:
        """Whether every species that cannot be negative is present."""
        return np.all((states > 0) | self.signed, axis=-1)

    def describe(self, state: np.ndarray) -> str:
        return ",".join(f"{n}={value:.6g}" for n, value in zip(self.names, state, strict=True))

    def _evaluate(
        self, exprs: Sequence[sympy.Expr], states: np.ndarray, place: Sequence | None = None
    ) -> np.ndarray:
        function = _compiled(tuple(exprs), (*self.form.species, *self.constants))
        values = function(*states.T, *self._parameters.values(), *(place or self.place))
        return np.moveaxis(values, 0, -1)


def trajectory(
    kinetics: Kinetics, start: np.ndarray, until: float, sizes: np.ndarray, most_steps: int = 2000
) -> Iterator[tuple[float, np.ndarray]]:
    """The time and state after each step, until the end, a failure or `most_steps`.

    The method is LSODA (Petzold 1983). `sizes` says, for each species, what change matters.
    """
    from scipy.integrate import LSODA

    solver = LSODA(
        lambda _, state: kinetics.reaction(state), 0, start, until, rtol=1e-6, atol=1e-9 * sizes
    )
    yield 0.0, start
    for _ in range(most_steps):
        with warnings.catch_warnings(action="ignore"):
            solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            return
        yield solver.t, solver.y.copy()
        if solver.status == "finished":
            return


def typical_sizes(states: np.ndarray) -> np.ndarray:
    """For each species, its largest size among some states; where that is zero, the others'."""
    sizes = np.abs(states).max(axis=0, initial=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _place(at: Sequence[float]) -> tuple[float, ...]:
    try:
        place = tuple(map(float, () if isinstance(at, str) else at))
    except (TypeError, ValueError):
        place = ()
    if len(place) != len(PLACE) or not np.isfinite(place).all():
        raise InputError(f"at must be the four finite numbers (x, y, z, t), not {at!r}.")
    return place


@lru_cache(maxsize=32)
def _rates_and_sizes(form: NormalForm) -> list[sympy.Expr]:
    # An exponential that underflows to zero would pass for a root.
    rates = [
        rate.replace(sympy.exp, lambda power: sympy.exp(sympy.Max(power, -200, evaluate=False)))
        for rate in form.sources
    ]
    return rates + [_size(rate) for rate in rates]


def _size(expr: sympy.Expr) -> sympy.Expr:
    """What the expression would be if none of its terms cancelled."""
    if expr.is_Add or expr.is_Mul:
        return expr.func(*map(_size, expr.args))
    if expr.is_Pow and expr.exp.is_positive:
        return _size(expr.base) ** expr.exp
    return abs(expr) if expr.is_Number else sympy.Abs(expr, evaluate=False)


CHUNK = 16384  # states at a time: small enough to stay in the cache
ROUNDING = 1e-12  # of an eigenvalue, relative to the largest entry
ILL_POSED = "ill-posed"  # the regime, in a scan, where diffusion runs backwards
SAMPLES = 2000  # states at which positivity is tested


def check_diffusion(
    model: Model, states: ArrayLike, points: ArrayLike | None = None, time: float = 0.0
) -> None:
    """Raise InputError if the transport matrix is not finite or is ill-posed at any state.

    `states` has shape (count, species) and `points` (count, 3); the default is the origin.
    This is not collective.
    """
    kinetics = Kinetics(model, (0, 0, 0, time))
    states = np.asarray(states, dtype=float).reshape(-1, len(model.species))
    places = np.broadcast_to(np.asarray(0.0 if points is None else points), (len(states), 3))
    if constant := _is_constant(kinetics.form):
        states = states[:1]

    def where(index: int) -> str:
        if constant:
            return "every state"
        text = kinetics.describe(states[index])
        if points is not None and kinetics.form.depends_on_space:
            text += " and the point ({:.6g}, {:.6g}, {:.6g})".format(*places[index])
        return text

    for start in range(0, len(states), CHUNK):
        chunk = slice(start, min(start + CHUNK, len(states)))
        matrices = kinetics.transport(states[chunk], (*places[chunk].T, time))
        if not np.isfinite(matrices).all():
            index, row, _ = np.argwhere(~np.isfinite(matrices))[0]
            raise InputError(
                f"The diffusion of {model.species[row]} is not finite at {where(start + index)}."
                " Look for a division by zero, or a root or logarithm of a negative number."
            )
        for group in _coupled_groups(matrices):
            blocks = matrices[:, group[:, None], group]
            if (bad := np.flatnonzero(runs_backward(blocks))).size:
                lowest = np.linalg.eigvals(blocks[bad[0]]).real.min()
                names = ", ".join(model.species[member] for member in group)
                cause = (
                    f"The diffusion coefficient of {names} is negative ({lowest:.4g})"
                    if len(group) == 1
                    else f"The diffusion matrix of {names} has an eigenvalue with negative real"
                    f" part ({lowest:.4g})"
                )
                raise InputError(
                    f"{cause} at {where(start + bad[0])}. The problem is ill-posed:"
                    " the shorter a wave, the faster it grows."
                )


def check_constant_diffusion(model: Model) -> None:
    """Refuse what is ill-posed whatever the state, where there is no state to check."""
    if _is_constant(model.equations):
        check_diffusion(model, np.ones(len(model.species)))


def runs_backward(matrices: np.ndarray) -> np.ndarray:
    """For each transport matrix, whether it is ill-posed. One that is not finite is not judged."""
    doubtful = ~_surely_forward(matrices) & np.isfinite(matrices).all(axis=(1, 2))
    lowest = np.linalg.eigvals(matrices[doubtful]).real.min(axis=1)
    backward = np.zeros(len(matrices), dtype=bool)
    backward[doubtful] = lowest < -ROUNDING * np.abs(matrices[doubtful]).max(axis=(1, 2))
    return backward


def report_backward(where: str, everywhere: bool | np.bool_) -> None:
    """Refuse a scan whose equilibria are all ill-posed, and warn if only some are."""
    problem = f"Diffusion runs backwards for {where}, so the problem is ill-posed there"
    if everywhere:
        raise InputError(f"{problem}: a diffusion coefficient, or an eigenvalue, is negative.")
    warn(f"{problem}. That part is marked, and has no Turing or wave threshold.")


def nonnegative_species(model: Model) -> tuple[bool, ...]:
    """For each species, whether it stays non-negative if it starts so.

    It does if it is not declared signed, and neither reaction nor transport can remove any
    from a place that has none. That is judged on seeded samples of states, places and times.
    """
    return tuple(kept_nonnegative(Kinetics(model, (0, 0, 0, 0))).tolist())


def kept_nonnegative(kinetics: Kinetics, *, with_transport: bool = True) -> np.ndarray:
    """The largest set of species in which the equations are quasi-positive (Pierre 2010)."""
    random = np.random.default_rng(0)
    shape = (SAMPLES, len(kinetics.names) + 4)  # the species, then x, y, z and t
    sizes = 10 ** (random.uniform(-1, 1, shape) * random.choice([1, 3, 9], (SAMPLES, 1)))
    sizes[random.random(shape) < 0.1] = 0
    mixed = sizes * random.choice([-1, 1], shape)
    place = (*mixed[:, -4:-1].T, sizes[:, -1])
    kept = ~kinetics.signed
    while True:  # a species that can turn negative may drag others with it
        states = np.where(kept, sizes[:, :-4], mixed[:, :-4])
        lost = [
            index
            for index in np.flatnonzero(kept)
            if _can_leave(kinetics, states, place, int(index), with_transport)
        ]
        if not lost:
            return kept
        kept[lost] = False


def _is_constant(form: Equations | NormalForm) -> bool:
    used = set().union(*(entry.free_symbols for row in form.transport for entry in row))
    return used <= set(form.parameters) - set(form.fields)


def _coupled_groups(matrices: np.ndarray) -> list[np.ndarray]:
    """Species that move each other both ways; the eigenvalues are those of their blocks."""
    n = matrices.shape[1]
    reaches = np.linalg.matrix_power(matrices.any(axis=0) | np.eye(n, dtype=bool), n) > 0
    return [np.flatnonzero(row) for row in np.unique(reaches & reaches.T, axis=0)]


def _surely_forward(blocks: np.ndarray) -> np.ndarray:
    """Routh's test, which is many times quicker than eigenvalues."""
    count, n, _ = blocks.shape
    if n == 1:
        return blocks[:, 0, 0] >= 0
    with np.errstate(all="ignore"):
        if n == 2:
            (a, b), (c, d) = blocks.transpose(1, 2, 0)
            return (a + d >= 0) & (a * d >= b * c)
        # The characteristic polynomial of -D, by Faddeev and LeVerrier.
        blocks = np.ascontiguousarray(blocks)
        coefficients, product = [np.ones(count)], -blocks
        for k in range(1, n + 1):
            coefficients.append(-np.einsum("cii->c", product) / k)
            if k < n:
                np.einsum("cii->ci", product)[...] += coefficients[-1][:, None]
                product = -(blocks @ product)
        upper, lower = coefficients[::2], coefficients[1::2]
        forward = np.ones(count, dtype=bool)
        while lower:
            forward &= lower[0] > 0
            ratio, padded = upper[0] / lower[0], [*lower[1:], np.zeros(count)]
            upper, lower = lower, [u - ratio * v for u, v in zip(upper[1:], padded, strict=False)]
    return forward


def _can_leave(
    kinetics: Kinetics, states: np.ndarray, place: tuple, index: int, with_transport: bool
) -> bool:
    def losses(density: float) -> np.ndarray:
        edge = states.copy()
        edge[:, index] = density
        columns = [-kinetics.reaction(edge, place)[:, index, None]]
        if with_transport:
            columns.append(np.abs(np.delete(kinetics.transport(edge, place)[:, index], index, 1)))
            if kinetics.form.depends_on_space:
                columns.append(np.abs(kinetics.potential_gradient(edge, place)[:, index]))
        return np.hstack(columns)

    at_zero, nearby = losses(0.0), losses(1e-150)  # u log(u) is undefined at zero
    # Only where the others are present: u v / (u + v) has no limit that matters at the origin.
    undefined = np.isnan(at_zero) & (np.delete(states, index, 1) != 0).all(axis=1, keepdims=True)
    return bool((np.where(undefined, nearby, at_zero) > 1e-30).any())  # less is rounding
