"""Any transport as Laplacians of pointwise functions: sum over c of weight[i][c] Δ channel[c]."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from femturing.model import COORDINATES, Equations


@dataclass(frozen=True)
class Channels:
    values: tuple[sympy.Expr, ...]
    weights: tuple[tuple[sympy.Expr, ...], ...]
    """A row for each species, a column for each channel."""


def split_transport(equations: Equations, habitat: Sequence[sympy.Symbol]) -> Channels:
    """A potential is one channel, and takes in constant diffusion.

    A coefficient that varies uses div(D grad u) = (Δ(D u) + D Δu - u ΔD)/2. With a graph Laplacian
    this averages D over each edge, so it conserves mass exactly.
    """
    count, local = len(equations.species), (*equations.species, *COORDINATES, *habitat)
    columns: dict[sympy.Expr, list[sympy.Expr]] = {}

    def add(row: int, weight: sympy.Expr, value: sympy.Expr) -> None:
        columns.setdefault(value, [sympy.S.Zero] * count)[row] += weight

    for i, potential in enumerate(equations.potential):
        for species, coefficient in zip(equations.species, equations.diffusion[i], strict=True):
            constant, varying = coefficient.as_independent(*local, as_Add=True)
            potential += (constant + varying / 2) * species
            if varying != 0:
                factor, shape = varying.as_independent(*local, as_Add=False)
                add(i, varying / 2, species)
                add(i, -factor * species / 2, shape)
        if potential != 0:
            add(i, sympy.S.One, potential)
    if not columns:
        add(0, sympy.S.Zero, sympy.S.Zero)  # C has no empty arrays
    return Channels(tuple(columns), tuple(zip(*columns.values(), strict=True)))
