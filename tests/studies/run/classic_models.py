"""Classic fronts, pulses, spikes and spots, with solutions that owe nothing to femturing.

The solver is spectral, in cosines or in spherical harmonics. It steps by ETDRK4, of order 4
(Cox and Matthews, 2002), with the contour integrals of Kassam and Trefethen (2005).
"""

import math
import re
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import femturing.backend

import numpy as np
import sympy
from scipy.fft import dctn, idctn
from scipy.special import sph_harm_y

import femturing as ft
from femturing.fem.points import Interpolation
from femturing.studies.run import space_of, state_of


class Cosines:
    """On an interval or a rectangle, with no flux through its sides."""

    def __init__(self, sides, modes):
        counts = [round(modes * side / sides[0]) for side in sides]
        axes = [(np.arange(n) + 0.5) * side / n for n, side in zip(counts, sides, strict=True)]
        waves = [np.arange(n) * np.pi / side for n, side in zip(counts, sides, strict=True)]
        self.points = np.zeros((math.prod(counts), 3))
        self.points[:, : len(sides)] = np.reshape(
            np.meshgrid(*axes, indexing="ij"), (len(sides), -1)
        ).T
        self.weights = np.ones(len(self.points))
        self.k2 = reduce(np.add.outer, [k**2 for k in waves]).ravel()
        self._shape, self._axes = (-1, *counts), range(1, len(sides) + 1)

    def to_modes(self, values):
        return dctn(values.reshape(self._shape), axes=self._axes).reshape(values.shape)

    def to_values(self, modes):
        return idctn(modes.reshape(self._shape), axes=self._axes).reshape(modes.shape)


class Harmonics:
    """On a sphere, with Gauss's points in latitude. The modes are by order and degree."""

    def __init__(self, radius, modes):
        heights, weights = np.polynomial.legendre.leggauss(modes + 2)
        self._around = 2 * len(heights)
        angles = 2 * np.pi * (np.arange(self._around) + 0.37) / self._around
        z, angle = (each.ravel() for each in np.meshgrid(heights, angles, indexing="ij"))
        ring = np.sqrt(1 - z**2)
        self.points = radius * np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
        self.weights = np.repeat(weights, self._around)
        n = np.arange(modes)
        self.k2 = np.tile(n * (n + 1) / radius**2, modes)
        self._legendre = sph_harm_y(n[:, None], n[:, None, None], np.arccos(heights), 0)
        self._weighted = 2 * np.pi * weights * self._legendre

    def to_modes(self, values):
        rings = np.fft.rfft(values.reshape(len(values), -1, self._around), norm="forward")
        orders = rings[..., : len(self._legendre)].transpose(2, 1, 0)
        return (self._weighted @ orders).transpose(2, 0, 1).reshape(len(values), -1)

    def to_values(self, modes):
        count = len(self._legendre)
        orders = modes.reshape(-1, count, count).transpose(1, 0, 2) @ self._legendre
        rings = np.fft.irfft(orders.transpose(1, 2, 0), self._around, norm="forward")
        return rings.reshape(len(modes), -1)


def etdrk4(basis, diffusion, reaction, start, until, steps):
    dt = until / steps
    linear = -dt * np.outer(diffusion, basis.k2)
    z = linear[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    half, first, middle, last = (
        dt * each.mean(axis=-1).real
        for each in (
            (np.exp(z / 2) - 1) / z,
            (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
            (2 + z + np.exp(z) * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
        )
    )

    def rate(modes):
        return basis.to_modes(np.array(reaction(*basis.to_values(modes))))

    w, decay = basis.to_modes(start), np.exp(linear / 2)
    for _ in range(steps):
        a = decay * w + half * (at_w := rate(w))
        b = decay * w + half * (at_a := rate(a))
        c = decay * a + half * (2 * (at_b := rate(b)) - at_w)
        w = decay**2 * w + first * at_w + 2 * middle * (at_a + at_b) + last * rate(c)
    return basis.to_values(w)


@dataclass(frozen=True)
class Classic:
    reaction: dict[str, str]
    diffusion: tuple[float, ...]
    start: tuple[str, ...]
    domain: str
    until: float
    coarse: tuple[tuple[int, float], ...]
    """Degrees and mesh sizes. The tests need errors of over 3% from them."""
    modes: int
    """Along the first side, or degrees of spherical harmonics."""
    steps: int = 0
    closed_form: tuple[str, ...] = ()
    options: dict = field(default_factory=dict)

    @cached_property
    def basis(self):
        shape, _, size = self.domain.partition(":")
        sides = [float(side) for side in size.split("x")]
        return Harmonics(*sides, self.modes) if shape == "sphere" else Cosines(sides, self.modes)

    @cached_property
    def solution(self):
        """At the end, by species and point of the basis."""
        if self.closed_form:
            return self._at_points(self.closed_form, self.until)
        reaction = sympy.lambdify(list(self.reaction), sympy.sympify(list(self.reaction.values())))
        start = self._at_points(self.start, 0)
        return etdrk4(self.basis, self.diffusion, reaction, start, self.until, self.steps)

    def run(self, **options):
        """Returns the run, and whether it warned that it is not resolved."""
        names = list(self.reaction)
        model = ft.Model(
            names,
            reaction=self.reaction,
            diffusion=dict(zip(names, self.diffusion, strict=True)),
            initial=dict(zip(names, self.start, strict=True)),
            **self.options,
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ft.FemturingWarning)
            run = ft.simulate(model, self.domain, until=self.until, snapshots=1, **options)
        return run, any("not resolved" in str(each.message) for each in caught)

    def error(self, run):
        """The root mean square over the standard deviation, for the worst species."""
        found = Interpolation(space_of(run), self.basis.points)(state_of(run)).T
        exact = self.solution
        weights = self.basis.weights / self.basis.weights.sum()
        variance = (exact - (exact @ weights)[:, None]) ** 2 @ weights
        return math.sqrt(((found - exact) ** 2 @ weights / variance).max())

    def own_error(self):
        """Of the solution's mean and deviation, against half as many modes and steps again."""
        finer = replace(self, modes=self.modes * 3 // 2, steps=self.steps * 3 // 2)
        (mean, std), (finer_mean, finer_std) = self._moments(), finer._moments()
        return (np.hypot(mean - finer_mean, std - finer_std) / std).max()

    def _moments(self):
        weights = self.basis.weights / self.basis.weights.sum()
        mean = self.solution @ weights
        return mean, np.sqrt((self.solution - mean[:, None]) ** 2 @ weights)

    def _at_points(self, formulas, t):
        values = sympy.lambdify(list("xyzt"), sympy.sympify(list(formulas)))(
            *self.basis.points.T, t
        )
        return np.array([each + 0 * self.basis.weights for each in values])


def advised(run):
    """The options that a run's advice names."""
    pairs = re.findall(r"--([a-z-]+) (\S+)", run.resolution.advice)
    return {name.replace("-", "_"): (int if name == "degree" else float)(x) for name, x in pairs}


CLASSICS = {
    "nagumo-front": Classic(
        {"u": "u*(1 - u)*(u - 0.25)"},
        (1,),
        ("1/(1 + exp((x - 20)/sqrt(2)))",),
        "interval:100",
        until=150,
        coarse=((1, 1.5), (2, 3.8), (3, 6.5), (4, 10)),
        modes=500,
        closed_form=("1/(1 + exp((x - 20)/sqrt(2) - t/4))",),
    ),
    "nagumo-slow-front": Classic(
        {"u": "u*(1 - u)*(u - 0.48)"},
        (1,),
        ("1/(1 + exp((x - 20)/sqrt(2)))",),
        "interval:100",
        until=2000,
        coarse=((1, 1.5), (2, 3), (4, 10)),
        modes=500,
        closed_form=("1/(1 + exp((x - 20)/sqrt(2) - t/50))",),
    ),
    "fitzhugh-nagumo-pulse": Classic(
        {"u": "u*(1 - u)*(u - 0.1) - v", "v": "0.005*(u - 2.5*v)"},
        (1, 0),
        ("exp(-(x/10)^2)", "0"),
        "interval:200",
        until=300,
        coarse=((1, 0.5), (2, 3.2), (4, 10)),
        modes=512,
        steps=600,
        options={"signed": True},
    ),
    "gierer-meinhardt-spike": Classic(
        {"a": "a^2/h - a", "h": "10*(a^2 - h)"},
        (0.03**2, 10),
        ("0.01 + 8/cosh((x - 0.5)/0.06)^2", "5"),
        "interval:2",
        until=200,
        coarse=((1, 0.04), (2, 0.04), (3, 0.065), (4, 0.2)),
        modes=384,
        steps=4000,
    ),
    "gray-scott-replication": Classic(
        {"u": "0.01*(1 - u) - u*v^2", "v": "u*v^2 - 0.053*v"},
        (1, 0.01),
        ("1 - exp(-((x - 30)/4.5)^2)/2", "exp(-((x - 30)/4.5)^2)/4"),
        "interval:60",
        until=1000,
        coarse=((1, 0.3), (2, 0.8), (3, 1.3), (4, 1.8)),
        modes=512,
        steps=2000,
    ),
    "schnakenberg-spots": Classic(
        {"u": "0.1 - u + u^2*v", "v": "0.9 - u^2*v"},
        (1, 20),
        ("1 + exp(-((x - 7)^2 + (y - 6)^2)/4)/2", "0.9"),
        "rectangle:24x18",
        until=25,
        coarse=((1, 1), (4, 6), (6, 8)),
        modes=64,
        steps=250,
    ),
    "allen-cahn-circle": Classic(
        {"u": "u - u^3"},
        (1,),
        ("tanh((15 - sqrt(x^2 + y^2 + 1))/sqrt(2))",),
        "rectangle:24x24",
        until=90,
        coarse=((1, 0.5), (2, 1.5), (4, 4)),
        modes=96,
        steps=450,
        options={"signed": True},
    ),
    "brusselator-sphere": Classic(
        {"u": "2 - 4*u + u^2*v", "v": "3*u - u^2*v"},
        (1, 12),
        ("2 + exp(-((x - 3)^2 + (y - 4)^2 + z^2)/4)/2 + x*z/100 + y/50", "1.5"),
        "sphere:5",
        until=12,
        coarse=((1, 1),),
        modes=40,
        steps=240,
    ),
}
