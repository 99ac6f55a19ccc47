"""The operator itself conserves, so the projections have little to correct, and say if not."""

from contextlib import closing

import numpy as np
import pytest

import femturing as ft
from femturing.fem.conservation import conservation_laws
from femturing.fem.nodal_system import NodalSystem
from femturing.fem.problem import Problem
from femturing.fem.space import Space
from femturing.model.conditions import BoundaryConditions

EXCHANGE = ft.Model(
    ["u", "v"],
    {"k": 3, "e": 0.5, "loss": 0},
    reaction={"u": "k*(v - u^2*v)", "v": "e*k*(u^2*v - v) - loss*v"},
    potential={"u": "u*(0.1 + v^2)"},
    diffusion={"v": {"u": "v/10", "v": "1 + u + x^2"}},
    initial={"u": "1 + sin(3*x)/2", "v": "1 + x/2"},
)
LINE = {"domain": "interval:2", "mesh_size": 0.05}


def system_of(boundaries, degree=1, assembly=None, varying=()):
    space = Space(ft.load_domain("interval:2", mesh_size=0.1), degree)
    problem = Problem(EXCHANGE, space, BoundaryConditions.given(**boundaries), assembly)
    return closing(problem.system(varying))


def total_rates(system):
    """Of each species at a rough state, relative to the terms that make them up."""
    rates = np.empty(system.shape)
    system.rhs(0.0, np.random.default_rng(0).uniform(0.5, 2, system.shape), rates)
    return rates.sum(axis=0) / np.abs(rates).sum()


@pytest.mark.parametrize("path", [{}, {"assembly": "form"}, {"degree": 2}], ids=str)
def test_the_operator_conserves_at_the_present_parameters(path):
    with system_of({}, varying=["k", "loss"], **path) as system:
        for k, loss, laws in [(3, 0, [[0.5, 1]]), (0, 0, [[1, 0], [0, 1]]), (0, 1e-12, [[1, 0]])]:
            system.set_parameter("k", k)
            system.set_parameter("loss", loss)
            assert conservation_laws(system).tolist() == laws
            assert np.abs(laws @ total_rates(system)).max() < 1e-14


@pytest.mark.parametrize(
    ("boundaries", "conserved"),
    [
        ({"dirichlet": {"left:u": 1}}, False),
        ({"robin": {"v": 1}}, False),
        ({"flux": {"u": 0}}, True),
        ({"flux": {"left:u": "-2*u", "left:v": "u"}}, True),
        ({"flux": {"left:u": "-2*u", "right:v": "u"}}, False),
        ({"flux": {"u": "-2*u", "v": "u", "left:v": 0}}, False),
    ],
    ids=str,
)
def test_a_law_needs_the_inflows_to_cancel_in_each_place(boundaries, conserved):
    with system_of(boundaries) as system:
        assert len(conservation_laws(system)) == conserved
        assert (abs([0.5, 1] @ total_rates(system)) < 1e-14) == conserved


@pytest.mark.parametrize(
    "options", [{}, {"method": "rkc"}, {"petsc_options": "-ts_type bdf -pc_type sor"}], ids=str
)
def test_the_rescaling_only_removes_a_small_drift(monkeypatch, options):
    def drift():
        run = ft.simulate(EXCHANGE, until=2, **LINE, **options)
        assert not run.notes
        return np.ptp(run.series["u_mean"] / 2 + run.series["v_mean"])

    assert drift() < 1e-13
    monkeypatch.setattr("femturing.solvers.time.projections.ConservedTotals.apply", lambda *_: None)
    assert drift() < 1e-5


def test_a_leak_in_the_operator_is_not_hidden(monkeypatch, tmp_path):
    sound = NodalSystem.rhs

    def leaky(system, t, state, out):
        sound(system, t, state, out)
        out -= 1e-3 * system.mass_times(state)

    monkeypatch.setattr("femturing.studies.run.running.save_picture", lambda *_: None)
    with monkeypatch.context() as patch:
        patch.setattr(NodalSystem, "rhs", leaky)
        with pytest.warns(ft.FemturingWarning, match="total of u, v was held by rescaling"):
            first = ft.simulate(EXCHANGE, until=20, snapshots=1, out=tmp_path, **LINE)
    with pytest.warns(ft.FemturingWarning):
        assert ft.resume(tmp_path, until=21).notes == first.notes


def test_petsc_s_schemes_end_each_step_on_the_dirichlet_values():
    options = {"dirichlet": {"left:u": "1 + sin(9*t)/2"}, "petsc_options": "-ts_type beuler"}
    run = ft.simulate(EXCHANGE, until=0.5, step=0.1, **LINE, **options)
    left = run._space.points[:, 0].argmin()
    assert run._state[left, 0] == pytest.approx(1 + np.sin(4.5) / 2, abs=1e-14)
