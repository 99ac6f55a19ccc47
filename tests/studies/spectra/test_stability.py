import h5py
import numpy as np
import pytest

import femturing as ft
from femturing.app.cli.commands.spectra import stability_command as command
from femturing.studies.run import problem_of

HABITAT = {"species": ["u"], "reaction": {"u": "u*(1 + 0.8*cos(x) - u)"}, "diffusion": {"u": 0.3}}


@pytest.fixture(scope="module")
def pattern():
    return ft.simulate("weak-allee", "interval:6", mesh_size=0.1, until="steady")


def test_a_habitat_matches_finite_differences():
    result = ft.stability(ft.Model(**HABITAT), "interval:8", mesh_size=0.02, count=4)
    x = result.fields["u"].function_space.tabulate_dof_coordinates()[:, 0]
    x, u = np.sort(x), result.fields["u"].x.array[np.argsort(x)]
    laplacian = np.eye(len(x), k=1) + np.eye(len(x), k=-1) - 2 * np.eye(len(x))
    laplacian[0, 1] = laplacian[-1, -2] = 2
    spread, growth = 0.3 * laplacian / 0.02**2, 1 + 0.8 * np.cos(x)
    assert np.abs(spread @ u + u * (growth - u)).max() < 1e-8
    expected = np.sort(np.linalg.eigvals(spread + np.diag(growth - 2 * u)).real)[::-1]
    assert result.eigenvalues == pytest.approx(expected[:4], abs=1e-8)
    assert (result.verdict, result.notes) == ("stable", ())
    leading = result.modes[0].fields["u"].x.array
    assert leading.min() > 0 and leading.max() == pytest.approx(1)


def test_a_settled_pattern_is_stable_and_its_uniform_state_is_not(pattern):
    result = ft.stability(pattern)
    assert (result.verdict, result.notes) == ("stable", ())
    uniform = ft.stability(pattern.model, pattern.domain)
    assert uniform.verdict == "unstable"
    growing = [int(row.split()[0]) for row in str(uniform).splitlines() if row.endswith("grows")]
    assert growing == [number for number, mode in enumerate(uniform.modes) if mode.growth > 0]


def test_a_state_on_the_move_draws_a_warning():
    run = ft.simulate(ft.Model(**HABITAT), "interval:8", initial={"u": 0.1}, until=1)
    with pytest.warns(ft.FemturingWarning, match="not steady"):
        assert ft.stability(run).drift > 0.1


def test_bad_input_is_refused(pattern, tmp_path):
    seasonal = ft.Model(["u"], reaction={"u": "sin(t) - u"}, diffusion={"u": 1})
    (tmp_path / "spectrum.json").write_text("{}")
    for arguments, options, cause in [
        ((pattern, "disk:1"), {}, "leave out the domain"),
        ((pattern,), {"count": 0}, "count"),
        ((pattern,), {"count": 2.5}, "count"),
        ((pattern,), {"polish": "no"}, "True or False"),
        ((pattern,), {"out": tmp_path / "modes", "overwrite": "no"}, "True or False"),
        ((pattern,), {"out": tmp_path, "overwrite": True}, "results of `spectrum`"),
        ((seasonal, "interval:1"), {}, "vary in time"),
        ((tmp_path,), {}, "run"),
    ]:
        with pytest.raises(ft.InputError, match=cause):
            ft.stability(*arguments, **options)


def test_the_command_stores_the_modes_of_a_run(pattern, tmp_path):
    words = [str(pattern.save(tmp_path / "run")), "--count", "3", "--out", str(tmp_path / "modes")]
    answer = command.main(words, standalone_mode=False).data
    result = ft.stability(pattern, count=3)
    assert [mode["growth"] for mode in answer["modes"]] == pytest.approx(result.eigenvalues.real)
    with h5py.File(tmp_path / "modes/modes.h5") as file:
        expected = problem_of(pattern).space.gather(result.modes[0].fields["u"].x.array)
        assert np.abs(file["modes/0/u"][()]) == pytest.approx(np.abs(expected), abs=1e-6)
    assert (tmp_path / "modes/modes.xdmf").read_text().count("<Time") == len(result.modes) + 1
    with pytest.raises(ft.InputError, match="already holds"):
        result.save(tmp_path / "modes")


def test_chemotaxis_in_badly_matched_units():
    # u = 1e6 U and v = V/1e3, where U and V follow the model with all coefficients 1 but χ = 5.
    reaction = {"u": "u*(1 - u/1e6)", "v": "u/1e9 - v"}
    model = ft.Model(["u", "v"], {}, reaction, diffusion={"u": {"u": 1, "v": "-5e3*u"}, "v": 1})
    result = ft.stability(model, "interval:5", mesh_size=0.025, count=3)
    k = 2 / 0.025 * np.sin(np.arange(201) * np.pi / 400)
    assert result.eigenvalues == pytest.approx(np.sort(5**0.5 * k - 1 - k**2)[:-4:-1], abs=1e-8)


def test_the_mode_of_an_invader_that_has_all_but_vanished():
    # About (1, 0), v grows at 2 and u follows with (2 + 1) u = -v.
    reaction = {"u": "1 - u - u*v", "v": "v*(3*u - 1)"}
    model = ft.Model(["u", "v"], {}, reaction, diffusion={"u": 1, "v": 1})
    start = {"u": 1, "v": 1e-60}
    run = ft.simulate(model, "interval:1", mesh_size=0.1, noise=0, initial=start, until=1)
    with pytest.warns(ft.FemturingWarning, match="not steady"):
        mode = ft.stability(run).modes[0]
    assert mode.growth == pytest.approx(2)
    assert mode.fields["u"].x.array == pytest.approx(-mode.fields["v"].x.array / 3)
