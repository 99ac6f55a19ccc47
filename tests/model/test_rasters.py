import pickle

import numpy as np
import pytest
from PIL import Image

from femturing.core.errors import InputError
from femturing.model import Model, load_model, model_from_toml
from femturing.model.raster import Raster
from femturing.theory import find_equilibria

MODEL = Model(["u"], {"K": 1, "r": 2}, {"u": "r*u*(1 - u/K)"})
MAP = np.array([[1, 2, 3], [4, 5, 6]])
BOUNDS = np.array([[10.0, 20, 0], [16, 24, 0]])
CENTRES = np.array([[x, y, 0.0] for y in (23, 21) for x in (11, 13, 15)])
HEADER = "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 20\ncellsize 2\nNODATA_value -1\n"
TEXTS = {
    "corner.asc": HEADER + "1 2 3\n4 5 6\n",
    "centre.txt": "NCOLS 3\r\nNROWS 2\r\nXLLCENTER 11\r\nYLLCENTER 21\r\nCELLSIZE 2\r\n1 2 3 4 5 6",
    "bare.csv": "\ufeff1,2,3\n4,5,6\n\n",
    "german.csv": "1,0;2,0;3\n4;5;6,0\n",
    "r.csv": '"","V1","V2","V3"\n"1",1,2,3\n"2",4,5,6\n',
}


def sample(given, points=CENTRES, bounds=BOUNDS):
    return MODEL.with_parameters(K=given).habitat["K"].at(points, bounds)


@pytest.mark.parametrize("name", TEXTS)
def test_text_rasters_have_north_first(tmp_path, name):
    (tmp_path / name).write_text(TEXTS[name])
    assert sample(str(tmp_path / name)) == pytest.approx(MAP.ravel())


def test_binary_rasters_have_north_first(tmp_path):
    np.save(tmp_path / "a.npy", MAP)
    Image.fromarray(MAP.astype("u1")).save(tmp_path / "a.png")
    tags = {33550: (2.0, 2.0, 0.0), 33922: (0.0, 0.0, 0.0, 10.0, 24.0, 0.0)}
    Image.fromarray(MAP.astype("f4")).save(tmp_path / "a.tif", tiffinfo=tags)
    for given in (MAP, tmp_path / "a.npy", {"raster": tmp_path / "a.png", "range": [0, 255]}):
        assert sample(given) == pytest.approx(MAP.ravel())
    inner = np.array([[11.0, 21, 0], [15, 23, 0]])
    assert sample(tmp_path / "a.tif", bounds=inner) == pytest.approx(MAP.ravel())


def test_no_data_is_skipped_filled_or_refused(tmp_path):
    (path := tmp_path / "gap.asc").write_text(HEADER + "-1 2 3\n4 5 6\n")
    assert sample(path, np.array([[11.5, 23, 0]])) == pytest.approx([2])
    assert sample({"raster": path, "fill": 9})[0] == pytest.approx(9)
    with pytest.raises(InputError, match=r"no data at \(11, 23\)"):
        sample(path)
    with pytest.raises(InputError, match="does not cover"):
        sample(path, bounds=BOUNDS + 1)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "#REF!,2\n3,4"),
        ("a.asc", HEADER + "1 2 3"),
        ("a.csv", "a,b\n1,2"),
        ("a.csv", "1,2\n3"),
        ("a.png", "no"),
    ],
)
def test_bad_rasters_are_named(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=name):
        sample(tmp_path / name)


def test_paths_start_at_the_model_file(tmp_path):
    (tmp_path / "map.asc").write_text(TEXTS["corner.asc"])
    text = 'species = ["u"]\nparameters.K = 1\nreaction.u = "K - u"\npresets.a.K = "map.asc"\n'
    (tmp_path / "m.toml").write_text(text + 'initial.u = "map.asc"\n')
    model = load_model(f"{tmp_path}/m.toml:a")
    assert model.parameters["K"] == 3.5
    assert model_from_toml(model.to_toml()) == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("given", ["r*(1 + x)", "west:1;default:0", {"a": 1, "b": -1}])
def test_the_theory_refuses_a_habitat_until_it_is_replaced(given):
    model = MODEL.with_parameters(K=given)
    assert model_from_toml(model.to_toml()) == model
    with pytest.raises(InputError, match="vary in space"):
        find_equilibria(model)
    assert model.with_parameters(K=1) == MODEL


@pytest.mark.parametrize("given", ["K*x", "u*x", "a:1;a:2", "a:b", {}, np.ones(3)])
def test_bad_habitats_are_refused(given):
    with pytest.raises(InputError, match="K"):
        MODEL.with_parameters(K=given)


def test_other_values_show_that_a_comma_is_a_decimal_one(tmp_path):
    (tmp_path / "k.csv").write_text("sep=;\n1,5;8,125\n2;3\n")
    found = Raster.from_table({"raster": "k.csv"}, tmp_path)
    assert found.values.tolist() == [[1.5, 8.125], [2, 3]]


@pytest.mark.parametrize("text", ["1,250;3", "1,5;1.200", "0.5;1,200"])
def test_a_mark_that_may_part_thousands_is_refused(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(InputError, match="decimals or thousands"):
        Raster.from_table({"raster": "k.csv"}, tmp_path)
