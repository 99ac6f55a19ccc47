"""Runs against solutions that are known in closed form."""

import math

import numpy as np
import pytest
import sympy
import ufl
from dolfinx import fem

import femturing as ft
from femturing.solvers.time.methods import method_names
from femturing.theory import select_equilibrium

x, y, t, u, v = sympy.symbols("x y t u v")


def manufactured(exact):
    """A cross-diffusion model with coefficients in x and t, forced to have this solution."""
    potential = {u: u + u / (1 + v**2), v: sympy.S.Zero}
    diffusion = {u: {}, v: {u: v / 4, v: 1 + x * t + u / 2}}
    kinetics = {u: -u * v, v: u - v}
    reaction = {}
    for w in (u, v):
        forcing = exact[w].diff(t) - kinetics[w].subs(exact)
        for axis in (x, y):
            flux = potential[w].subs(exact).diff(axis)
            flux += sum(d.subs(exact) * exact[of].diff(axis) for of, d in diffusion[w].items())
            forcing -= flux.diff(axis)
        reaction[str(w)] = str(kinetics[w] + forcing)
    return ft.Model(
        ["u", "v"],
        reaction=reaction,
        potential={"u": str(potential[u])},
        diffusion={"v": {str(of): str(d) for of, d in diffusion[v].items()}},
        initial={str(w): str(exact[w].subs(t, 0)) for w in (u, v)},
    )


def solution(time, across, along, lib):
    wave = lib.cos(lib.pi * across)
    return 2 + wave * along * lib.cos(2 * time), 1 + wave * lib.exp(-time) / 2


@pytest.fixture(scope="module")
def plane():
    exact = solution(t, x, sympy.cos(sympy.pi * y), sympy)
    return manufactured(dict(zip((u, v), exact, strict=True)))


@pytest.fixture(scope="module")
def line():
    return manufactured(dict(zip((u, v), solution(t, x, 1, sympy), strict=True)))


def l2_error(run):
    mesh = run.domain.mesh
    place = ufl.SpatialCoordinate(mesh)
    exact = solution(fem.Constant(mesh, run.t), place[0], ufl.cos(ufl.pi * place[1]), ufl)
    squares = sum((run.fields[name] - w) ** 2 for name, w in zip("uv", exact, strict=True))
    return math.sqrt(fem.assemble_scalar(fem.form(squares * ufl.dx(degree=6))))


def fitted_order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize(
    ("method", "assembly", "degree", "bound"),
    [
        *((method, "nodal", 1, 5e-3) for method in method_names()),
        ("rkc", "form", 1, 5e-3),
        ("implicit", "form", 1, 5e-3),
        ("implicit", "form", 2, 1e-4),
    ],
)
def test_the_order_in_space(simulate, plane, assembly, degree, bound):
    sizes = [1 / 6, 1 / 12, 1 / 18]
    options = {"until": 0.1, "tolerance": 1e-7, "assembly": assembly, "degree": degree}
    errors = [l2_error(simulate(plane, "rectangle:1x1", mesh_size=h, **options)) for h in sizes]
    assert fitted_order(sizes, errors) == pytest.approx(degree + 1, abs=0.15)
    assert errors[-1] < bound


@pytest.fixture(scope="module")
def error_in_time(line):
    """The mesh's own error cancels against a far more accurate run, by another scheme."""

    def final(simulate, **options):
        return simulate(line, "interval:1", mesh_size=0.1, until=1, **options)._state

    reference = final(ft.simulate, tolerance=1e-10, petsc_options="-ts_type bdf -ts_bdf_order 5")
    return lambda simulate, **options: np.abs(final(simulate, **options) - reference).max()


@pytest.mark.parametrize(
    ("options", "order", "bound"), [(None, 2, 5e-4), ("-ts_bdf_order 1", 1, 5e-3)]
)
def test_the_order_of_fixed_steps(error_in_time, options, order, bound):
    steps = [1 / 40, 1 / 80, 1 / 160]
    errors = [error_in_time(ft.simulate, step=dt, petsc_options=options) for dt in steps]
    assert fitted_order(steps, errors) == pytest.approx(order, abs=0.15)
    assert errors[-1] < bound


@pytest.mark.parametrize("order", [3, 4, 5])
def test_the_error_follows_the_tolerance(error_in_time, order):
    tolerances = np.array([1e-6, 1e-7, 1e-8])
    options = f"-ts_bdf_order {order}"
    errors = [error_in_time(ft.simulate, tolerance=e, petsc_options=options) for e in tolerances]
    assert fitted_order(tolerances, errors) > 0.65
    assert (errors < 100 * tolerances).all()


@pytest.mark.parametrize("method", method_names())
def test_snapshots_are_as_accurate_as_steps(simulate):
    decay = ft.Model(["u"], reaction={"u": "-u"}, initial={"u": 1})
    run = simulate(decay, "interval:1", until=2, snapshots=20, tolerance=1e-6)
    assert run.times == pytest.approx(np.linspace(0, 2, 21))
    values = [run.snapshot(i)["u"].x.array[0] for i in range(21)]
    assert values == pytest.approx(np.exp(-run.times), rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"assembly": "form"}, {"degree": 2}])
@pytest.mark.parametrize("exchange", [0, 3])
def test_mass_is_conserved(simulate, exchange, options):
    model = ft.Model(
        ["u", "v"],
        {"k": exchange},
        reaction={"u": "k*(v - u^2*v)", "v": "k*u^2*v - k*v"},
        potential={"u": "u*(0.1 + v^2)"},
        diffusion={"v": {"u": "v/10", "v": "1 + u + x^2"}},
        initial={"u": "1 + sin(3*x)/2", "v": "1 + x/2"},
    )
    run = simulate(model, "interval:2", mesh_size=0.05, until=20, **options)
    assert not run.notes  # A large rescaling has one. test_projections.py tests the operator.
    series = run.series
    assert np.ptp(series["u_mean"] + series["v_mean"]) < 1e-11
    assert (np.ptp(series["u_mean"]) > 1e-11) == bool(exchange)


@pytest.mark.parametrize("amplitude", [1e-4, 1e-9])
@pytest.mark.parametrize("mode", [2, 4])
def test_one_mode_grows_or_decays_at_its_predicted_rate(simulate, brusselator, mode, amplitude):
    rates, vectors = np.linalg.eig([[2 - 0.2 * mode**2, 4], [-3, -4 - 4 * mode**2]])
    growth, vector = rates.real.max(), vectors[:, rates.real.argmax()].real
    start = {
        name: f"{name} + {amplitude * part}*cos({mode}*x)"
        for name, part in zip("uv", vector, strict=True)
    }
    run = simulate(brusselator, f"interval:{math.pi}", mesh_size=0.02, initial=start, until=2)
    std = run.series["u_std"]
    assert math.log(std[-1] / std[0]) / 2 == pytest.approx(growth, rel=0.02)


def test_the_paths_grow_the_same_pattern():
    model = ft.load_model("cross-diffusion")
    length = select_equilibrium(model).fastest.wavelength
    start = {"u": f"u*(1 + cos(2*pi*x/{length})/10)"}
    options = {"mesh_size": length / 200, "until": 4000, "initial": start}
    nodal, form = (
        ft.simulate(model, f"interval:{length}", assembly=a, **options) for a in ("nodal", "form")
    )
    assert nodal.species["u"].std > 0.01
    np.testing.assert_allclose(nodal._state, form._state, atol=0.005 * form._state.max())
