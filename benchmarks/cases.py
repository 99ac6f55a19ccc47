"""The benchmark cases. Each starts from a formula, so it is the same problem on every mesh."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

TARGET = 0.01
"""Of the error: the first species' root mean square error, over its standard deviation."""


@dataclass(frozen=True)
class Equations:
    """u' = reaction + Δ potential, for u and v, with no flux through the boundary.

    femturing gets only `model`. The rivals get the formulas, which are valid in Python and in C.
    """

    model: str
    reaction: tuple[str, str]
    diffusion: tuple[float, float]
    """With a `nonlinear` potential, about the largest slope of each species' own."""
    decay: float
    """About the fastest rate at which the reaction damps the species that diffuses fastest."""
    nonlinear: tuple[str, str] | None = None

    @property
    def potential(self) -> tuple[str, str]:
        return self.nonlinear or (f"{self.diffusion[0]}*u", f"{self.diffusion[1]}*v")


@dataclass(frozen=True)
class Case:
    equations: Equations
    domain: str
    until: float
    start: tuple[str, str]
    mesh_size: float | None = None
    """If given, all solvers use this mesh, and only their error in time counts."""

    @property
    def shape(self) -> str:
        return self.domain.partition(":")[0]

    @property
    def lengths(self) -> list[float]:
        return [float(each) for each in self.domain.partition(":")[2].split("x") if each]

    @property
    def is_grid(self) -> bool:
        return self.shape in ("rectangle", "box")

    @property
    def dimension(self) -> int:
        return 3 if self.shape == "box" else 2

    def start_at(self, *coordinates: np.ndarray) -> np.ndarray:
        """Both species, along a new first axis."""
        names = vars(np) | dict(zip("xyz", coordinates, strict=False))
        zero = 0 * sum(coordinates)
        return np.array([eval(each.replace("^", "**"), names) + zero for each in self.start])


def waves(side: float, *terms: tuple[float, ...]) -> str:
    """A sum of products of cosines. A term is its weight, then its half waves along each axis."""
    products = (
        [str(weight), *(f"cos({n}*pi*{x}/{side})" for n, x in zip(counts, "xyz", strict=False))]
        for weight, *counts in terms
    )
    return f"({' + '.join(map('*'.join, products))})"


LESLIE_GOWER = Equations(
    "leslie-gower:mixed",
    ("((1 - u)*(u - 0.08) - 0.5*v*(u + 0.65))*u*u", "0.075*(u - v)*(u + 0.65)*v"),
    (0.2, 5),
    0.1,
)
_PREY = "u*(1 - 0.1*u - 0.1/(u + 0.9)) - v*(u/(u + 1.5))"
_PREDATOR = "v*(u/(u + 1.5) - 0.35 - 0.0425*v)"
SPIRAL = Equations("weak-allee:spiral", (_PREY, _PREDATOR), (1, 1), 3)
WEAK_ALLEE = Equations("weak-allee:hot-spots", (_PREY, f"3*{_PREDATOR}"), (0.015, 1), 2)
CROSS_DIFFUSION = Equations(
    "cross-diffusion:hot-spots",
    ("2*u*(1 - u)*(u - 0.1)/(0.3 + u) - u*v", "(u - 0.5)*v"),
    (7, 0.07),
    1,
    ("0.01*u + 7*u/(1 + 0.5*v*v)", "0.01*(1 + 10*u)*v"),
)
BRUSSELATOR = Equations(
    str(Path(__file__).with_name("brusselator.toml")),
    ("4.5 - 8*u + u*u*v", "7*u - u*u*v"),
    (1, 8),
    45,
)

_STRIPES = waves(200, (1, 17, 8), (0.7, 5, 20), (0.5, 14, 13), (0.6, 19, 0))
_SPOTS = waves(15, (1, 4, 2), (0.7, 1, 4), (0.5, 3, 3))
_MORE_SPOTS = waves(30, (1, 8, 4), (0.7, 1, 9), (0.5, 7, 6))
_BUMPS = " + ".join(f"exp(-((x - {x})^2 + (y - {y})^2)/3)" for x, y in ((4, 1), (-3, 5), (0, -6)))
_RIPPLES = "(cos(3*x) + cos(1.5*x + 2.6*y) + cos(1.5*x - 2.6*y))"
_BANDS = "(cos(0.29*x + 1) + 0.7*cos(0.2*y + 0.22*z) + 0.5*cos(0.12*x - 0.27*z + 2))"
_BLOBS = waves(12, (1, 4, 2, 2), (0.7, 0, 3, 4), (0.5, 3, 3, 1), (0.6, 1, 0, 5))

CASES = {
    "leslie-gower": Case(
        LESLIE_GOWER, "rectangle:200x200", 1200, (f"0.35168 + 0.01*{_STRIPES}", "0.35168")
    ),
    "spiral": Case(
        SPIRAL,
        "rectangle:400x400",
        400,
        ("1.2*(1 - 0.3*cos(pi*x/400))", "2.25*(1 - 0.3*cos(pi*y/400))"),
    ),
    "cross-diffusion": Case(
        CROSS_DIFFUSION, "rectangle:15x15", 400, (f"0.5 + 0.003*{_SPOTS}", f"0.5 + 0.03*{_SPOTS}")
    ),
    "disk": Case(BRUSSELATOR, "disk:15", 20, (f"4.5 + 0.5*({_BUMPS})", "1.5556")),
    "lake": Case(WEAK_ALLEE, "lake", 40, (f"1.2 + 0.1*{_RIPPLES}", "2.25")),
    "sphere": Case(LESLIE_GOWER, "sphere:40", 1000, (f"0.35168 + 0.01*{_BANDS}", "0.35168")),
    "box": Case(BRUSSELATOR, "box:12x12x12", 20, (f"4.5 + 0.5*{_BLOBS}", "1.5556")),
    "hot-spots": Case(
        CROSS_DIFFUSION,
        "rectangle:30x30",
        4000,
        (f"0.5 + 0.003*{_MORE_SPOTS}", f"0.5 + 0.03*{_MORE_SPOTS}"),
    ),
}
CASES["spiral-same-mesh"] = replace(CASES["spiral"], mesh_size=2)
