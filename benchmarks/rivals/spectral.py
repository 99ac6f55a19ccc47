"""ETDRK4 (Cox and Matthews 2002, order 4) in the Laplacian's own modes.

These are cosines on a rectangle or a box, Bessel functions on a disk, and harmonics on a sphere.
"""

import math
import time
from collections.abc import Callable

import numpy as np
import sympy
from cases import Case
from rivals.marching import Outcome, march
from scipy import fft, special


class Cosines:
    def __init__(self, sides: list[float], count: int) -> None:
        self.waves = [np.pi / side * np.arange(count) for side in sides]
        self.eigenvalues = sum(k**2 for k in np.ix_(*self.waves))
        self.grid = np.ix_(*((np.arange(count) + 0.5) * side / count for side in sides))
        self.axes = tuple(range(1, len(sides) + 1))

    def analyse(self, values: np.ndarray) -> np.ndarray:
        return fft.dctn(values, axes=self.axes, norm="forward", overwrite_x=True)

    def synthesise(self, modes: np.ndarray) -> np.ndarray:
        return fft.idctn(modes, axes=self.axes, norm="forward")

    def at(self, modes: np.ndarray, points: np.ndarray) -> np.ndarray:
        first, *others = (
            np.where(k > 0, 2, 1) * np.cos(x[:, None] * k)
            for x, k in zip(points.T, self.waves, strict=True)
        )
        values = np.tensordot(first, modes, 1)
        for table in others:
            values = np.einsum("pk,pk...->p...", table, values)
        return values


class Rings:
    """Fourier modes round an axis, each times some profiles across the rings.

    A subclass gives the profiles, as an array by Fourier mode, profile and ring.
    """

    profiles: Callable[[np.ndarray], np.ndarray]
    ring_of: Callable[[np.ndarray], np.ndarray]

    def __init__(self, rings: np.ndarray, weights: np.ndarray, orders: int) -> None:
        self.orders = np.arange(orders)[:, None]
        self.angles = np.linspace(0, 2 * np.pi, 2 * orders, endpoint=False)[:, None]
        # At these sizes a product with a matrix is quicker than an FFT.
        self.around = self.turns(self.angles.ravel()).reshape(2 * orders, -1)
        self.across = self.profiles(rings)
        self.duals = (
            _duals(self.around, np.ones(2 * orders)),
            _duals(self.across, weights).mT.copy(),
        )

    def turns(self, angles: np.ndarray) -> np.ndarray:
        return np.stack([np.cos(self.orders * angles), np.sin(self.orders * angles)], axis=1)

    def analyse(self, values: np.ndarray) -> np.ndarray:
        """By species, Fourier mode, cosine or sine, and profile."""
        return (self.duals[0] @ values).reshape(len(values), len(self.orders), 2, -1) @ self.duals[
            1
        ]

    def synthesise(self, modes: np.ndarray) -> np.ndarray:
        return self.around.T @ (modes @ self.across).reshape(len(modes), len(self.around), -1)

    def at(self, modes: np.ndarray, points: np.ndarray) -> np.ndarray:
        turns = self.turns(np.arctan2(points[:, 1], points[:, 0]))
        return (modes @ self.profiles(self.ring_of(points)) * turns).sum(axis=(0, 1))


def _duals(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of orthogonal rows: what gives their coefficients. Some rows are zero."""
    norms = (table**2 @ weights)[..., None]
    return table * weights / np.where(norms > 0, norms, 1)


class Disk(Rings):
    def __init__(self, lengths: list[float], count: int) -> None:
        (radius,) = lengths
        zeros = [special.jnp_zeros(order, count) for order in range(2 * count)]
        zeros[0] = np.append(0, zeros[0][:-1])
        self.waves = np.array(zeros) / radius
        self.eigenvalues = self.waves[:, None] ** 2
        places, weights = special.roots_sh_jacobi(3 * count, 2, 2)  # Gauss's rule for r dr
        super().__init__(radius * places, weights, 2 * count)
        self.grid = [radius * places * turn(self.angles) for turn in (np.cos, np.sin)]

    def profiles(self, radii: np.ndarray) -> np.ndarray:
        return special.jv(self.orders[..., None], self.waves[..., None] * radii)

    def ring_of(self, points: np.ndarray) -> np.ndarray:
        return np.hypot(*points.T)


class Sphere(Rings):
    def __init__(self, lengths: list[float], count: int) -> None:
        (radius,), degrees = lengths, np.arange(count)
        self.eigenvalues = (degrees * (degrees + 1) / radius**2)[None, None]
        heights, weights = special.roots_legendre(count)
        super().__init__(np.arccos(heights), weights, count)
        across = radius * np.sqrt(1 - heights**2)
        self.grid = [across * np.cos(self.angles), across * np.sin(self.angles), radius * heights]

    def profiles(self, polar_angles: np.ndarray) -> np.ndarray:
        top = len(self.orders) - 1
        table = special.sph_legendre_p_all(top, top, polar_angles)[0]
        return table[:, : top + 1].swapaxes(0, 1).copy()

    def ring_of(self, points: np.ndarray) -> np.ndarray:
        return np.arccos(points[:, 2] / np.linalg.norm(points, axis=1))


BASES = {"rectangle": Cosines, "box": Cosines, "disk": Disk, "sphere": Sphere}


def phi(order: int, z: np.ndarray) -> np.ndarray:
    """The sum of z^n / (n + order)!. Its closed form cancels near zero."""
    small = np.abs(z) < 0.5
    series = np.polyval([1 / math.factorial(n + order) for n in range(14, -1, -1)], z * small)
    far = np.where(small, 1, z)
    closed = np.exp(np.minimum(far, 0))
    for n in range(order):
        closed = (closed - 1 / math.factorial(n)) / far
    return np.where(small, series, closed)


def solve(case: Case, points: np.ndarray, limit: float, modes: int, step: float) -> Outcome:
    equations = case.equations
    terms = list(equations.reaction)
    if equations.nonlinear:
        pairs = zip(equations.nonlinear, equations.diffusion, "uv", strict=True)
        terms += [f"{potential} - {d}*{own}" for potential, d, own in pairs]
    formulas = sympy.lambdify(sympy.symbols("u v"), sympy.sympify(terms), cse=True)

    began = time.perf_counter()
    basis = BASES[case.shape](case.lengths, modes)
    steps = math.ceil(case.until / step)
    dt = case.until / steps
    z = -dt * np.multiply.outer(equations.diffusion, basis.eigenvalues)
    whole, half, to_half = np.exp(z), np.exp(z / 2), dt / 2 * phi(1, z / 2)
    one, two, three = (dt * phi(order, z) for order in (1, 2, 3))
    weights = one - 3 * two + 4 * three, 2 * two - 4 * three, 4 * three - two
    start = case.start_at(*basis.grid)
    state = basis.analyse(start)

    def rate(at: np.ndarray) -> np.ndarray:
        """All but the constant diffusion."""
        found = basis.analyse(np.array(formulas(*basis.synthesise(at))))
        return found[:2] - basis.eigenvalues * found[2:] if equations.nonlinear else found

    def advance(count: int) -> None:
        nonlocal state
        for _ in range(count):
            decayed, first = half * state, rate(state)
            midway = decayed + to_half * first
            second = rate(midway)
            third = rate(decayed + to_half * second)
            fourth = rate(half * midway + to_half * (2 * third - first))
            state = whole * state + weights[0] * first + weights[1] * (second + third)
            state += weights[2] * fourth

    prepared = time.perf_counter() - began
    seconds, ended = march(advance, steps, limit)
    values = basis.at(state[0], points) if ended else None
    return Outcome(prepared + seconds, start[0].size, steps, values)
