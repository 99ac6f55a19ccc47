"""Measure a field, or the end of a run. All is collective; rank 0 does the work."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx.fem import Function

from femturing.core.arrays import Floats, LinearSubmesh
from femturing.core.errors import InputError
from femturing.core.parallel import from_root
from femturing.domain import Domain, domain_from_mesh
from femturing.fem.sampling import FOR_MEASURES, Lattice, Sampling
from femturing.fem.space import Space
from femturing.studies.patterns.geometry import Geometry
from femturing.studies.patterns.motion import Probes
from femturing.studies.patterns.pattern import Pattern
from femturing.studies.patterns.shape import shape_of

STANDING = 0.5  # of the last state's variation: what the average over time keeps of a pattern
SMOOTH = 0.55  # radians from one sample to the next, or eleven samples to a wavelength

type Samples = tuple[LinearSubmesh | None, Floats | None, float]
"""Their mesh and their values on rank 0, and how many lie from one node to the next."""


def measure_pattern(f: Function, *, periodic: str = "") -> Pattern:
    """The class, dominant wavelength and number of spots of one field. Collective.

    One state shows no motion, so the class is never "oscillating" or "waves", and `settled` is
    None. A run's `pattern` has those too.

    Args:
        f: A scalar DOLFINx function on any mesh, such as `run.fields["u"]`.
        periodic: The axes along which opposite sides are joined, such as "xy".
    """
    if not isinstance(f, Function):
        raise InputError(
            f"measure_pattern takes a DOLFINx function, such as run.fields['u'], not a "
            f"{type(f).__name__}. A run's own pattern is run.pattern."
        )
    source = f.function_space
    if source.value_shape:
        raise InputError("measure_pattern takes a scalar function. Pick one with f.sub(0).")
    element = source.element.basix_element
    domain = domain_from_mesh(source.mesh).with_periodic(periodic or "")

    def sample(density: int) -> Samples:
        if element.embedded_superdegree > 1:
            lattice = Lattice(domain, max(element.embedded_subdegree, 1), density)
            return lattice.submesh, lattice.gather_function(f), lattice.density
        space = Space(domain.with_periodic(""))
        copy = Function(space.plain)
        copy.interpolate(f)
        return space.submesh(), space.gather(copy.x.array[: space.owned]), 1

    def measure(geometry: Geometry, values: Floats, density: float) -> Pattern:
        if not np.isfinite(values).all():
            raise InputError(f"The function {f.name} has values that are not finite.")
        return shape_of(geometry, values, density)

    return _on_enough_samples(domain, element.embedded_superdegree, sample, measure)


def measure_state(space: Space, field: Floats, probes: Probes | None = None) -> Pattern:
    """The pattern of these owned values, and of the motion that led to them if it was probed."""
    motion = None if probes is None else probes.motion()
    settled = None if motion is None else motion.settled
    if motion is not None and motion.extinct:
        return Pattern("extinct", settled=settled)
    if motion is not None and motion.flat:
        return Pattern("oscillating" if motion.recurrent else "uniform", settled=settled)
    average = field if probes is None else probes.average()

    def sample(density: int) -> Samples:
        sampling, fields = Sampling(space, density), np.column_stack([field, average])
        return sampling.submesh(), sampling.gather(fields), sampling.density

    def measure(geometry: Geometry, values: Floats, density: float) -> Pattern:
        last, mean = values.T
        shape = replace(shape_of(geometry, last, density), settled=settled)
        if motion is None or not motion.recurrent:
            return shape
        if motion.in_phase or geometry.variation(mean) >= STANDING * geometry.variation(last):
            return replace(shape, kind="oscillating")
        return replace(shape, kind="waves", spots=0)

    return _on_enough_samples(space.domain, space.degree, sample, measure)


def _on_enough_samples(
    domain: Domain,
    degree: int,
    sample: Callable[[int], Samples],
    measure: Callable[[Geometry, Floats, float], Pattern],
) -> Pattern:
    """As many samples as nodes will do, unless the first column changes much between them."""

    def attempt(samples: Samples, is_last: bool) -> Pattern | None:
        submesh, values, density = samples
        assert submesh is not None and values is not None
        geometry = Geometry(submesh, domain.periodic)
        values = values[geometry.kept]
        if is_last or geometry.phase_step(values.reshape(len(values), -1)[:, 0]) <= SMOOTH:
            return measure(geometry, values, density)
        return None

    found = from_root(domain.comm, partial(attempt, sample(1), degree == 1))
    found = found or from_root(domain.comm, partial(attempt, sample(FOR_MEASURES), True))
    assert found is not None
    return found
