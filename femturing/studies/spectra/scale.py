"""The smallest copy of a domain on which a mode that is not constant grows."""

from contextlib import closing
from math import exp, inf, log, sqrt

from scipy.optimize import brentq

from femturing.studies.spectra.operator import Laplacian
from femturing.theory import Equilibrium


def smallest_scale(
    equilibrium: Equilibrium, laplacian: Laplacian, constant: int, lowest: float
) -> float | None:
    """`lowest` is the k² of the first mode after the `constant` ones. Collective."""
    # Without a constant mode, even unstable kinetics need room: the critical patch size.
    if not (equilibrium.band if constant else equilibrium.bands):
        return None
    edge = equilibrium.bands[-1][1]
    if edge == inf or not laplacian.has_robin:
        return sqrt(lowest / edge)

    def excess(log_scale: float) -> float:
        with closing(laplacian.pencil(exp(log_scale))) as pencil:
            k2 = laplacian.space.comm.bcast(pencil.eigenpairs(constant, constant + 1).values[0])
        return log(max(k2, 1e-300) / edge) - 2 * log_scale

    # A Robin rate keeps its value on a copy, so k² falls between 1/scale and 1/scale².
    low, high = sorted([log(lowest / edge), log(lowest / edge) / 2])
    return exp(brentq(excess, low - 0.01, high + 0.01, xtol=1e-7))
