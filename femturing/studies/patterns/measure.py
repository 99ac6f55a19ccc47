"""Measure a field, or the end of a run. All is collective; rank 0 does the work."""

from dataclasses import replace

import numpy as np
from dolfinx.fem import Function

from femturing.core.arrays import Floats
from femturing.core.errors import InputError
from femturing.core.parallel import from_root
from femturing.domain import domain_from_mesh
from femturing.fem.sampling import FOR_MEASURES, Lattice, Sampling
from femturing.fem.space import Space
from femturing.studies.patterns.geometry import Geometry
from femturing.studies.patterns.motion import Probes
from femturing.studies.patterns.pattern import Pattern
from femturing.studies.patterns.shape import shape_of

STANDING = 0.5  # of the last state's variation: what the average over time keeps of a pattern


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
    if element.embedded_superdegree > 1:
        lattice = Lattice(domain, max(element.embedded_subdegree, 1), FOR_MEASURES)
        submesh, values, density = lattice.submesh, lattice.gather_function(f), lattice.density
    else:
        space = Space(domain.with_periodic(""))
        copy = Function(space.plain)
        copy.interpolate(f)
        submesh, values, density = space.submesh(), space.gather(copy.x.array[: space.owned]), 1

    def measure() -> Pattern:
        assert submesh is not None and values is not None
        if not np.isfinite(values).all():
            raise InputError(f"The function {f.name} has values that are not finite.")
        geometry = Geometry(submesh, domain.periodic)
        return shape_of(geometry, values[geometry.kept], density)

    return from_root(domain.comm, measure)


def measure_state(space: Space, field: Floats, probes: Probes | None = None) -> Pattern:
    """The pattern of these owned values, and of the motion that led to them if it was probed."""
    motion = None if probes is None else probes.motion()
    settled = None if motion is None else motion.settled
    if motion is not None and motion.extinct:
        return Pattern("extinct", settled=settled)
    if motion is not None and motion.flat:
        return Pattern("oscillating" if motion.recurrent else "uniform", settled=settled)
    average = field if probes is None else probes.average()
    sampling = Sampling(space, FOR_MEASURES)
    submesh, whole = sampling.submesh(), sampling.gather(np.column_stack([field, average]))

    def measure() -> Pattern:
        assert submesh is not None and whole is not None
        geometry = Geometry(submesh, space.domain.periodic)
        last, mean = whole[geometry.kept].T
        shape = replace(shape_of(geometry, last, sampling.density), settled=settled)
        if motion is None or not motion.recurrent:
            return shape
        if motion.in_phase or geometry.variation(mean) >= STANDING * geometry.variation(last):
            return replace(shape, kind="oscillating")
        return replace(shape, kind="waves", spots=0)

    return from_root(space.comm, measure)
