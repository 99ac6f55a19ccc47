"""Arnoldi's method on a resolvent, with a test that a region holds no eigenvalue."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.linalg import lapack

from femturing.core.arrays import Floats

type Complex = NDArray[np.complex128]

BREAKDOWN = 1e-13  # of a new vector: with less than this left of it, the space is invariant
# A random unit vector of n entries has a part of about 1/√n along any other. A part below this
# share of that has about this probability if the other is real, and its square if it is complex.
UNLIKELY = 1e-3
SAMPLES = 48  # on each side of a region


class Arnoldi:
    """An orthonormal basis of a Krylov space, at right angles to the `locked` rows. Collective.

    Each vector is orthogonalised by classical Gram-Schmidt, twice (Saad 2011, chapter 6).
    """

    def __init__(
        self,
        operator: Callable[[Floats], Floats],
        locked: Floats,
        start: Floats,
        most: int,
        comm: MPI.Comm,
    ) -> None:
        self._operator, self._comm, self._first = operator, comm, len(locked)
        self._rows = np.empty((len(locked) + most + 1, len(start)))
        self._rows[: len(locked)] = locked
        self._hessenberg = np.zeros((most + 1, most))
        self.steps = 0
        self._append(np.array(start), len(locked))

    def extend(self, steps: int) -> bool:
        """Up to so many steps in all. False if it broke down."""
        first = self._first
        for step in range(self.steps, steps):
            column = self._append(self._operator(self._rows[first + step]), first + step + 1)
            self._hessenberg[: step + 2, step] = column[first:]
        self.steps = steps
        columns = self._hessenberg[:, :steps]
        return bool((columns.diagonal(-1) > BREAKDOWN * np.abs(columns).max(axis=0)).all())

    def ritz(self, shift: float) -> "Ritz":
        """For the operator (shift M - J)^-1 M. Not collective."""
        return Ritz(self._hessenberg[: self.steps + 1, : self.steps], shift)

    def combined(self, weights: Floats) -> Floats:
        """A row for each column of weights. Not collective."""
        return weights.T @ self._rows[self._first : self._first + self.steps]

    def _append(self, vector: Floats, place: int) -> Floats:
        rows, column = self._rows[:place], np.zeros(place + 1)
        for _ in range(2):
            parts = self._summed(rows @ vector)
            vector -= parts @ rows
            column[:-1] += parts
        column[-1] = length = self._summed(vector[None] @ vector)[0] ** 0.5
        np.multiply(vector, 1 / (length or 1.0), out=self._rows[place])
        return column

    def _summed(self, local: Floats) -> Floats:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, local)
        return local


class Ritz:
    """What a Krylov space of the resolvent tells of the eigenvalues λ of J and M."""

    def __init__(self, hessenberg: Floats, shift: float) -> None:
        self._shift, self._lengths = shift, hessenberg.diagonal(-1)
        self._schur, _, real, imaginary, self._vectors, *_ = lapack.dgees(bool, hessenberg[:-1])
        self._images: Complex = real + 1j * imaginary
        self.values: Complex = shift - 1 / self._images

    def subspace(self, chosen: NDArray[np.bool_]) -> tuple[Floats, float]:
        """These values' Schur vectors, as columns of weights, and their relative residual."""
        _, vectors, _, _, count, *_, failed = lapack.dtrsen(
            chosen, self._schur, self._vectors, job="N"
        )
        residual = self._lengths[-1] * np.linalg.norm(vectors[-1, :count])
        return vectors[:, :count], np.inf if failed else residual / abs(self._images[chosen]).min()

    def excludes(self, left: float, reach: float, size: int) -> bool:
        """Whether no eigenvalue lies right of `left` and within `reach` of both axes.

        The start must have been random, with `size` entries. The last basis vector is p(operator)
        times the start, where the roots of p are the Ritz values. So along a left eigenvector, the
        start's part grows by |p| there, and yet ends no larger than one. Where |p| is large, an
        eigenvalue would need a start that is all but orthogonal to it. With no root in the region,
        |p| is least on its boundary.
        """
        if (self.values.real >= left).any():
            return False
        nearest = min(np.abs(self.values - left).min(), reach)
        heights = np.append(np.geomspace(nearest / 4, reach, SAMPLES), np.abs(self.values.imag))
        side = np.linspace(0, reach, SAMPLES)
        boundary = np.concatenate(
            [[left], left + 1j * heights[heights <= reach], side + 1j * reach, reach + 1j * side]
        )
        distances = np.abs(1 / (self._shift - boundary[:, None]) - self._images)
        growth = np.log(distances / self._lengths).sum(axis=1).min()
        return bool(growth > np.log(size**0.5 / UNLIKELY))
