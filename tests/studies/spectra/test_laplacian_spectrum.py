import json
import re
import warnings
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from scipy.special import jnp_zeros

import femturing as ft
from femturing.app.cli.commands.spectra import spectrum_command as command
from femturing.domain import MeshData, domain_from_mesh_data
from femturing.fem.resolution import warn_if_coarse
from femturing.fem.space import Space
from femturing.studies.spectra import laplacian

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def brusselator(b=5.0, du=1.0, dv=8.0):
    """With a = 3, det(k² D - J) = 8 k⁴ - (8 b - 17) k² + 9 at the default diffusion."""
    return ft.Model(
        species=["u", "v"],
        parameters={"b": b},
        reaction={"u": "3 - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"},
        diffusion={"u": du, "v": dv},
    )


LOW, HIGH = np.sort(np.roots([8, -23, 9]))


def k2_of(result):
    return np.array([mode.k2 for mode in result.modes])


def intervals(*nodes):
    points = np.concatenate(nodes)[:, None]
    starts = np.delete(np.arange(len(points)), np.cumsum([len(part) for part in nodes]) - 1)
    return domain_from_mesh_data(
        MeshData(points, np.column_stack([starts, starts + 1]), "interval", 1)
    )


RECTANGLE = sorted(np.pi**2 * (i**2 / 4 + j**2) for i in range(9) for j in range(9))
DISK = sorted([0, *(z**2 for n in range(9) for z in jnp_zeros(n, 3) for _ in range(1 + (n > 0)))])
SPHERE = [n * (n + 1) for n in range(4) for _ in range(2 * n + 1)]


@pytest.mark.parametrize(
    ("shape", "exact", "degree", "order"),
    [
        ("rectangle:2x1", RECTANGLE, 1, 2),
        ("rectangle:2x1", RECTANGLE, 2, 4),
        ("disk:1", DISK, 1, 2),
        ("sphere:1", SPHERE, 1, 2),
    ],
)
def test_spectra_converge_to_their_closed_forms(shape, exact, degree, order):
    errors, sizes = [], []
    for size in (0.125, 0.0625):
        result = ft.spectrum(brusselator(), shape, mesh_size=size, count=14, degree=degree)
        assert result.modes[0].k2 == 0
        errors.append(np.abs(k2_of(result)[1:] / exact[1:14] - 1).max())
        sizes.append(result.domain.mesh_size)
    assert errors[1] < 0.02
    assert np.log(errors[0] / errors[1]) / np.log(sizes[0] / sizes[1]) == pytest.approx(
        order, abs=0.3
    )


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_interval_in_any_unit(unit):
    model = brusselator(du=unit**2, dv=8 * unit**2)
    result = ft.spectrum(model, f"interval:{40 * unit}", mesh_size=0.1 * unit)
    exact = 400 * np.sin(np.arange(401) * np.pi / 800) ** 2
    assert result.unstable == ((exact > LOW) & (exact < HIGH)).sum()
    assert result.unstable == sum(mode.growth > 0 for mode in result.modes)
    assert result.modes[-1].growth < 0
    np.testing.assert_allclose(k2_of(result) * unit**2, exact[: len(result.modes)], rtol=1e-8)
    assert result.smallest_scale == pytest.approx(np.pi / 40 / np.sqrt(HIGH), rel=1e-4)
    x = result.shape(3).function_space.tabulate_dof_coordinates()[:, 0]
    cosine = np.sqrt(2) * np.cos(3 * np.pi * x / (40 * unit))
    shape = result.shape(3).x.array
    np.testing.assert_allclose(shape * np.sign(shape @ cosine), cosine, atol=1e-6)


def test_identical_pieces_repeat_every_mode():
    result = ft.spectrum(
        brusselator(), intervals(*(np.linspace(0, 3, 61) + 4 * i for i in range(5))), count=7
    )
    assert (result.pieces, result.unstable, result.fastest) == (5, 5, None)
    assert k2_of(result) == pytest.approx([0] * 5 + [np.pi**2 / 9] * 2, rel=1e-3)


@pytest.mark.parametrize(("length", "modes"), [(1, 0), (3, 1), (4.3, 2), (8.5, 3)])
def test_an_odd_number_of_modes_guarantees_a_pattern(length, modes):
    index = ft.spectrum(brusselator(), f"interval:{length}", mesh_size=0.05, count=1).leray_schauder
    assert (index.value, index.modes) == ((-1) ** modes, modes)
    assert index.guarantees_pattern == (modes % 2 == 1)


def test_the_threshold_is_that_of_the_first_mode_to_turn():
    result = ft.spectrum(brusselator(), "interval:8", mesh_size=0.1, vary="b", range=(1, 12))
    k2 = k2_of(result)[1:]
    neutral = (8 * k2**2 + 17 * k2 + 9) / (8 * k2)
    (onset,) = result.thresholds
    assert onset.infinite_value == pytest.approx((1 + 3 / np.sqrt(8)) ** 2)
    assert (onset.value, onset.mode) == (pytest.approx(neutral.min()), neutral.argmin() + 1)


def test_stable_and_oscillating_models():
    stable = ft.spectrum(brusselator(b=2), "interval:10")
    assert (stable.unstable, stable.smallest_scale, len(stable.modes)) == (0, None, 12)
    hopf = ft.spectrum(brusselator(b=11, dv=1), "interval:10")
    assert hopf.unstable == 3  # k² < 1/2
    assert hopf.modes[0].frequency == pytest.approx(np.sqrt(8.75))
    assert hopf.leray_schauder.modes == 0


def test_an_unbounded_band_is_counted_and_sampled():
    with pytest.warns(ft.FemturingWarning):
        result = ft.spectrum(brusselator(du=0), "interval:10", mesh_size=0.02)
    assert (len(result.modes), result.growing[-1][1], result.leray_schauder.value) == (
        100,
        501,
        None,
    )
    assert "no upper end" in result.notes[0]
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_crowded_band_is_counted_and_sampled():
    with pytest.warns(ft.FemturingWarning, match="only the lowest 100"):
        result = ft.spectrum(brusselator(), "interval:5000", mesh_size=0.5)
    exact = 16 * np.sin(np.arange(10001) * np.pi / 20000) ** 2
    assert result.unstable == ((exact > LOW) & (exact < HIGH)).sum()
    assert len(result.modes) == laplacian.SAMPLE_MODES


def test_a_count_beyond_the_mesh_gives_all_its_modes():
    with pytest.warns(ft.FemturingWarning, match="only 3 modes"):
        result = ft.spectrum(brusselator(), "interval:1", mesh_size=0.5, count=10**9)
    assert k2_of(result) == pytest.approx([0, 8, 16])


@pytest.mark.parametrize("options", [{"count": 0}, {"count": 2.5}, {"vary": "b"}])
def test_bad_options_are_refused(options):
    with pytest.raises(ft.InputError, match=r"count|range"):
        ft.spectrum(brusselator(), "interval:1", **options)


def test_the_coarse_part_of_a_graded_mesh_is_found_and_the_advice_works():
    graded = Space(intervals(np.r_[np.linspace(0, 5, 501), 6:11]))
    with pytest.warns(ft.FemturingWarning, match="50% of the domain"):
        advice = float(re.search(r"size of (\S+) would", warn_if_coarse(graded, 3.0))[1])
    with warnings.catch_warnings(action="error"):
        assert warn_if_coarse(Space(ft.load_domain("disk:3", mesh_size=advice)), 3.0) is None


def test_two_ranks_find_the_cosines_of_an_interval(on_ranks):
    script = """
        import json, numpy as np, femturing as ft
        from femturing.solvers.eigen import laplacian
        answers = []
        for laplacian.REPLICATED_SIZE, count in [(10**6, 100), (0, 4)]:
            found = ft.spectrum("weak-allee", "interval:30", mesh_size=0.1, count=count)
            space = found._problem.space
            shapes, x = map(space.gather, (found._vectors.T, space.points[:, 0]))
            if x is not None:
                cosines = np.sqrt(2) * np.cos(np.outer(x, np.arange(count)) * np.pi / 30)
                error = np.abs(np.abs(shapes) - np.abs(cosines))[:, 1:].max()
                answers.append(found.to_dict() | {"error": error})
        if answers:
            print(json.dumps(answers))
    """
    exact = 400 * np.sin(np.arange(301) * np.pi / 600) ** 2
    for found, count in zip(on_ranks(2, script), (100, 4), strict=True):
        ((low, high),) = found["equilibrium"]["bands"]
        assert [mode["k2"] for mode in found["modes"]] == pytest.approx(exact[:count])
        assert found["unstable"] == ((exact > low) & (exact < high)).sum()
        assert found["error"] < 1e-6


def test_the_command_stores_modes_and_overwrites_nothing(femturing, tmp_path):
    args = "spectrum", "weak-allee", "--domain", "interval:5", "--out", "modes", "--json"
    answer = json.loads(femturing(*args).stdout)
    folder = tmp_path / "modes"
    stored = json.loads((folder / "spectrum.json").read_text())
    assert (stored["format"], stored["modes"]) == (1, answer["modes"])
    table = np.genfromtxt(folder / "modes.csv", delimiter=",", names=True)
    assert table["grows"].sum() == answer["unstable"] == 4
    with h5py.File(folder / "modes.h5") as file:
        for item in ElementTree.parse(folder / "modes.xdmf").iter("DataItem"):
            shape = file[item.text.partition(":")[2]].shape
            assert " ".join(map(str, shape)) == item.get("Dimensions")
        cosine = np.sqrt(2) * np.cos(2 * np.pi * file["points"][:, 0] / 5)
        np.testing.assert_allclose(np.abs(file["modes/2/shape"]), np.abs(cosine), atol=1e-6)
    assert (answer["folder"], answer["picture"]) == (str(folder), str(folder / "spectrum.png"))
    with pytest.raises(ft.InputError, match="--overwrite"):
        command.main([*args[1:4], "--out", str(folder)], standalone_mode=False)


@pytest.mark.parametrize(("length", "growing"), [(1, ()), (4, ((1, 3),))])
def test_a_conserved_total_is_no_growing_mode(length, growing):
    # Modes grow for 0 < k² < χ u (1 - u) - 1 = 3.8.
    transport = {"u": {"u": 1, "v": "-20*u*(1 - u)"}, "v": 1}
    model = ft.Model(["u", "v"], {}, {"u": 0, "v": "u - v"}, diffusion=transport)
    found = ft.spectrum(model, f"interval:{length}", mesh_size=0.1, near={"u": 0.4})
    assert found.growing == growing
