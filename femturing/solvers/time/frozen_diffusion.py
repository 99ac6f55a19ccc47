"""A constant diffusion matrix that leaves a remainder which explicit stages can take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from femturing.core.arrays import Floats
from femturing.fem.system import State, System, summarise
from femturing.model import symbol
from femturing.theory.linearisation import Linearisation

# Of the largest diffusivity. The shortest waves are stable above 1/2, and damped well above this.
DOMINANCE = 0.6
WORST_CONTRAST = 20  # of the frozen diffusivity to the least
ROUNDING = 1e-12  # of the largest diffusivity
WORST_CONDITION = 100  # of the eigenvectors, in units of each species' size


@dataclass(frozen=True)
class FrozenDiffusion:
    """D, by its eigenvalues and its eigenvectors. Without vectors, it is diagonal."""

    values: Floats
    least: Floats
    """For each value, the least that the true diffusion is anywhere."""
    vectors: Floats | None = None

    @cached_property
    def is_far_off(self) -> bool:
        """Whether it would slow the short waves where the true diffusion is least."""
        return bool(
            (self.values > WORST_CONTRAST * self.least + ROUNDING * self.values.max()).any()
        )

    @cached_property
    def inverse(self) -> Floats | None:
        return None if self.vectors is None else np.linalg.inv(self.vectors)


def is_constant(system: System) -> bool:
    """Whether the model's diffusion is the same at all places, times and states."""
    numbers = {symbol(name) for name in system.parameters if name not in system.habitat}
    return all(entry.free_symbols <= numbers for row in system.form.transport for entry in row)


def freeze_diffusion(system: System, t: float, state: State) -> FrozenDiffusion:
    """The mean over the domain, raised where the largest is far above that. Collective."""
    place = (*system.space.points.T, t)
    local = Linearisation(system.form, state, system.parameters | system.habitat, place).transport
    # A row for each entry of the matrix, since NumPy is slow along a short last axis.
    species = system.shape[1]
    entries = np.moveaxis(local, 0, -1).reshape(species**2, -1)
    entries = np.where(np.isfinite(entries), entries, 0.0)
    mean = system.reduce(entries @ system.volumes).reshape(species, species) / system.measure

    sizes = summarise(system, state).size
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    eigenvalues, vectors = np.linalg.eig(mean / sizes[:, None] * sizes)
    if np.array_equal(mean, np.diag(np.diag(mean))):
        values, basis = np.diag(mean), None
    elif not eigenvalues.imag.any() and np.linalg.cond(vectors) < WORST_CONDITION:
        values, basis = eigenvalues.real, sizes[:, None] * vectors.real
    else:
        # The multiple of the identity that comes relatively nearest to complex eigenvalues.
        moduli = np.abs(eigenvalues)
        spread = moduli**2 / np.maximum(eigenvalues.real, moduli / 10 + 1e-300)
        values, basis = np.full(species, spread.max()), None

    right = np.eye(species) if basis is None else basis
    diagonal = np.einsum("ki,jk->kij", np.linalg.inv(right), right).reshape(species, -1) @ entries
    extremes = [diagonal.max(axis=1, initial=0), -diagonal.min(axis=1, initial=np.inf)]
    largest, negated = system.reduce(np.array(extremes), MPI.MAX)
    return FrozenDiffusion(np.maximum(values, DOMINANCE * largest), np.maximum(-negated, 0), basis)
