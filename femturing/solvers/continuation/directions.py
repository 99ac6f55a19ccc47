"""The directions in which branches may leave a branch point.

Where the kernel has several dimensions, symmetry forces branches along the directions that are most
symmetric: this is the equivariant branching lemma (Golubitsky, Stewart and Schaeffer 1988, chapter
XIII). Those are critical points of every invariant function on the kernel's sphere. The third and
fourth moments of the shape are two that cost nothing: stripes have the least fourth moment, spots
the greatest, and hexagons the greatest third. Projected gradient ascent finds them.
"""

import numpy as np
from mpi4py import MPI

from femturing.core.arrays import Floats
from femturing.fem.system import State, System

RANDOM_STARTS = 4
ASCENT_STEPS = 300
ASCENT_RATE = 0.3  # times the relative gradient
LEVEL = 5e-3  # a moment's relative gradient at a summit; a mesh's own roughness is below this
CONVERGED = 0.01 * LEVEL
SKEWED = 0.05  # a smaller moment is zero but for the mesh
ALIKE = 0.02  # of the fourth moment: shapes whose moments differ by less are of one kind
RIM_POWER = 64  # of the distance from the centre, as a weight: the outer 2% of it count


def directions(system: System, kernel: list[State], species: int) -> list[State]:
    """One direction of each kind, judged on one species. Collective."""
    if len(kernel) == 1:
        return kernel
    weights = _weights(system)
    shapes = np.array([vector[:, species] for vector in kernel])
    whiten = np.linalg.inv(np.linalg.cholesky(system.reduce((shapes * weights) @ shapes.T)))
    shapes = whiten @ shapes

    def climb(mix: Floats, power: int, sign: int) -> Floats | None:
        """None if it reaches no summit."""
        for _ in range(ASCENT_STEPS):
            shape = mix @ shapes
            gradient = system.reduce(shapes @ (weights * shape * shape * shape ** (power - 3)))
            height = float(gradient @ mix)
            uphill = (gradient - height * mix) / max(abs(height), 1)
            if (steepness := np.linalg.norm(uphill)) < CONVERGED:
                break
            mix = mix + sign * ASCENT_RATE * uphill
            mix /= np.linalg.norm(mix)
        # Where symmetry makes the third moment vanish, every direction is level.
        return mix if steepness < LEVEL and abs(height) > SKEWED else None

    # Symmetric about the node where the kernel is largest: on a disk, that suits the mesh's mirror.
    heights = (shapes**2).sum(axis=0)
    local = (heights.max(), list(shapes[:, heights.argmax()])) if len(heights) else (0.0, [])
    peaked: Floats = np.array(max(system.comm.allgather(local))[1])
    random = np.random.default_rng(0).standard_normal((RANDOM_STARTS, len(kernel)))
    starts = [start / np.linalg.norm(start) for start in np.vstack([peaked, random])]
    mixes = [climb(start, *goal) for goal in ((4, -1), (3, 1), (4, 1)) for start in starts]

    kinds: list[tuple[Floats, Floats]] = []
    for mix in (each for each in mixes if each is not None):
        kind = np.abs(moments(system, mix @ shapes))
        if not any(alike(kind, other) for other, _ in kinds):
            kinds.append((kind, mix))
    return [*(np.tensordot(mix @ whiten, kernel, 1) for _, mix in kinds), kernel[0]]


def moments(system: System, shape: Floats) -> Floats:
    """The third and fourth moments of a shape, scaled to a mean square of one. Collective."""
    weights = _weights(system)
    second, third, fourth = system.reduce(np.array([weights @ shape**n for n in (2, 3, 4)]))
    return np.array([third / second**1.5, fourth / second**2])


def rim_value(system: System, shape: Floats) -> float:
    """A shape's mean at the places furthest from the centre, over its root mean square. Collective.

    It is zero if a symmetry of the domain turns the shape into its negative.
    """
    weights, space = _weights(system), system.space
    offsets = space.points - system.reduce(weights @ space.points)
    distances = np.linalg.norm(offsets * [x not in space.domain.periodic for x in "xyz"], axis=1)
    if not (furthest := system.comm.allreduce(distances.max(initial=0), MPI.MAX)):
        return 0.0
    rim = weights * (distances / furthest) ** RIM_POWER
    value, share, square = system.reduce(np.array([rim @ shape, rim.sum(), weights @ shape**2]))
    return float(value / share / square**0.5)


def alike(one: Floats, other: Floats) -> bool:
    return bool(np.abs(one - other).max() <= ALIKE * one[1])


def _weights(system: System) -> Floats:
    return np.asarray(system.volumes / system.measure)
