"""The time stepping methods by name."""

from petsc4py import PETSc

from femturing.core.errors import InputError
from femturing.fem.system import State, System
from femturing.solvers.options import PREFIX, blaming_options
from femturing.solvers.time.bdf import HIGHEST_ORDER, Bdf
from femturing.solvers.time.history import History
from femturing.solvers.time.rkc import Rkc
from femturing.solvers.time.scheme import Scheme, Work
from femturing.solvers.time.switching import Switching
from femturing.solvers.time.tolerance import Tolerance

METHODS = ("implicit", "rkc", "auto")


def make_scheme(
    method: str, system: System, t: float, state: State, tolerance: Tolerance, work: Work
) -> Scheme:
    if method == "rkc":
        return Rkc(system, History(2, t, state), tolerance, work)
    # Above order 2, fixed steps would be held back by the first step's error.
    default = HIGHEST_ORDER if tolerance.controls_steps else 2
    with blaming_options():
        order = PETSc.Options(PREFIX).getInt("ts_bdf_order", default)
    if not 1 <= order <= HIGHEST_ORDER:
        raise InputError(f"-ts_bdf_order must be from 1 to {HIGHEST_ORDER}, not {order}.")
    history = History(order + 2, t, state)
    implicit = Bdf(system, history, tolerance, work, order)
    if method == "implicit":
        return implicit
    return Switching(system, history, Rkc(system, history, tolerance, work), implicit)
