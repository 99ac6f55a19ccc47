"""The totals that a discrete system conserves, for time stepping and for direct solves."""

from collections import defaultdict

import numpy as np
import sympy

from femturing.core.arrays import Floats
from femturing.fem.system import System
from femturing.model import Needs
from femturing.theory import conservation as kinetics


def conservation_laws(system: System) -> Floats:
    """Rows w for which the integral of w·u is constant, at the present values of the parameters.

    Transport in divergence form only moves a species about, so w must cancel the sources and the
    inflows. Where a term or a condition leaves any doubt, the species gets no weight.
    """
    form, conditions = system.form, system.boundaries.conditions
    if form.needs not in Needs.DRIFT | Needs.ANISOTROPY:
        return np.zeros((0, len(form.species)))
    open_species = {each.species for each in conditions if each.kind == "value"}
    if Needs.DRIFT in form.needs:  # A flow may carry a species across the boundary.
        open_species |= {i for i, flux in enumerate(form.other_fluxes) if any(flux)}

    # Inflows cancel only on the same facets, so each set of them has an unknown of its own.
    sources = list(form.sources)
    indicators: dict[object, sympy.Dummy] = defaultdict(sympy.Dummy)
    for each in conditions:
        if each.kind == "inflow":
            named = frozenset(other.part for other in conditions if other.species == each.species)
            facets = each if each in system.boundaries.cut_short else each.part or named
            sources[each.species] += indicators[facets] * each.formula
    fixed = {name: x for name, x in system.parameters.items() if name not in system.habitat}
    return kinetics.conservation_laws(form.species, sources, fixed, open_species)
