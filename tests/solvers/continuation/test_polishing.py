import h5py
import numpy as np
import pytest

import femturing as ft
from femturing.app.cli.commands.spectra import stability_command as command

POLARITY = {
    "species": ["u", "v"],
    "reaction": {"u": "v*(0.067 + u^2/(1 + u^2)) - u", "v": "u - v*(0.067 + u^2/(1 + u^2))"},
    "diffusion": {"u": 0.1, "v": 10},
}


@pytest.fixture(scope="module")
def unfinished():
    start = {"u": "u*(1 + 0.3*cos(pi*x))"}
    return ft.simulate("weak-allee", "interval:1", mesh_size=0.05, initial=start, until=40)


def test_a_polished_pattern_is_where_the_run_would_have_ended(unfinished):
    result = ft.stability(unfinished, polish=True)
    end = ft.simulate(unfinished.model, initial=unfinished, until=3000, tolerance=1e-6)
    assert result.fields["u"].x.array == pytest.approx(end._state[:, 0], abs=1e-6)
    assert (result.verdict, result.notes) == ("stable", ())
    assert result.polishing.residual < 1e-11 < 1e-6 < result.polishing.residual_before
    weights = np.where(np.isin(end._space.points[:, 0].round(9), (0, 1)), 0.5, 1)
    moved = np.sqrt(
        weights @ (end._state - unfinished._state) ** 2 / (weights @ unfinished._state**2)
    )
    assert result.polishing.moved == pytest.approx(moved.max(), rel=1e-3)


def test_a_state_far_from_rest_follows_the_dynamics_and_draws_a_warning():
    model = ft.Model(["u"], reaction={"u": "u*(1 - u)"}, diffusion={"u": 1})
    # The Jacobian vanishes at 1/2, so Newton's method alone is lost.
    run = ft.simulate(model, "interval:1", initial={"u": 0.5}, mesh_size=0.1, until=1e-6)
    with pytest.warns(ft.FemturingWarning, match="moved the state"):
        result = ft.stability(run, polish=True)
    assert result.fields["u"].x.array == pytest.approx(1)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_conserved_total_is_kept(degree):
    start = {"u": "0.7 + 0.6*cos(pi*x/5)", "v": 1.7}
    options = {"initial": start, "mesh_size": 0.02, "degree": degree, "until": 40}
    result = ft.stability(ft.simulate(ft.Model(**POLARITY), "interval:5", **options), polish=True)
    order = np.argsort(result.fields["u"].function_space.tabulate_dof_coordinates()[:, 0])
    total = (result.fields["u"].x.array + result.fields["v"].x.array)[order]
    middles = total[1::2] if degree == 2 else (total[1:] + total[:-1]) / 2
    ends = (total[:-1:degree] + total[degree::degree]) / 2
    assert np.mean(ends + 2 * middles) / 3 == pytest.approx(2.4, abs=1e-9)
    assert (result.unstable, result.neutral) == (0, 1) and result.polishing.steps < 12


def test_a_dying_species_is_polished_to_zero():
    model = ft.Model(["u", "v"], reaction={"u": "1 - u", "v": "-u*v"}, diffusion={"u": 1, "v": 1})
    run = ft.simulate(model, "interval:1", initial={"u": 1, "v": 1}, mesh_size=0.1, until=20)
    result = ft.stability(run, polish=True)
    assert np.abs(result.fields["v"].x.array).max() < 1e-14


def test_runs_without_a_steady_state_are_refused():
    for reaction, error, cause in [
        ("sin(t) + 1 - u", ft.InputError, "vary in time"),
        ("1", ft.ComputationError, "No steady state"),
    ]:
        model = ft.Model(["u"], reaction={"u": reaction}, diffusion={"u": 1})
        run = ft.simulate(model, "interval:1", initial={"u": 1}, mesh_size=0.25, until=1)
        with pytest.raises(error, match=cause):
            ft.stability(run, polish=True)


def test_the_command_stores_the_polished_fields(unfinished, tmp_path):
    words = [str(unfinished.save(tmp_path / "run")), "--polish", "--out", str(tmp_path / "steady")]
    answer = command.main(words, standalone_mode=False).data
    result = ft.stability(unfinished, polish=True)
    assert answer["polishing"]["moved"] == pytest.approx(result.polishing.moved)
    assert "Polished in" in str(result)
    with h5py.File(tmp_path / "steady/modes.h5") as file:
        expected = result._space.gather(result.fields["u"].x.array)
        assert file["state/u"][()] == pytest.approx(expected, abs=1e-10)
