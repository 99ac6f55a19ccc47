"""A guessed code page is reported where it can change a meaning, and only there."""

import json

import pytest

from femturing.core.errors import FemturingWarning, InputError
from femturing.domain.readers import read_mesh_data
from femturing.domain.readers.gmsh import checked_script
from femturing.domain.readers.point_lists import read_rings
from femturing.domain.sizing import Sizing
from femturing.model import load_model, reduced_equations

pytestmark = pytest.mark.filterwarnings("error::femturing.core.errors.FemturingWarning")

WORDS = {
    "cp1250": "Třeboň",
    "cp1251": "озеро",
    "cp1252": "forêt",
    "cp1253": "λίμνη",
    "shift_jis": "琵琶湖",
    "gbk": "青海湖",
}
MODEL = 'species = ["u"] # {}\n[parameters]\n"{}" = 2\n[reaction]\nu = "{}"\n[diffusion]\nu = 1\n'
RING = [[0, 0], [4, 0], [4, 1], [0, 2]]
POINTS = "".join(f"{x},{y}\n" for x, y in RING)
every_page = pytest.mark.parametrize("page", WORDS)


def guess_reported():
    return pytest.warns(FemturingWarning, match="not Unicode.*Windows-1252.*save the file as UTF-8")


@pytest.fixture
def write(tmp_path):
    def to_file(name, text, page):
        (tmp_path / name).write_text(text, encoding=page)
        return tmp_path / name

    return to_file


def feature(**properties):
    geometry = {"type": "Polygon", "coordinates": [RING]}
    document = {"type": "Feature", "properties": properties, "geometry": geometry}
    return json.dumps(document, ensure_ascii=False)


@every_page
def test_comments_and_titles_change_nothing(write, tmp_path, page):
    word = WORDS[page]
    model = MODEL.format(word, "a", "a - u")
    assert load_model(write("a.toml", model, page)) == load_model(write("a.toml", model, "utf-8"))
    for top in (f"{word}\nx,y\n", f"{word}\n", f"# {word} {word}\n", f"x ({word}),y ({word})\n"):
        assert read_rings(write("a.csv", top + POINTS, page), None)[0].tolist() == RING
    script = write("a.geo", f"a = 1; // {word}\n/* {word}\n{word} */", page)
    assert checked_script(script, tmp_path).split() == ["a", "=", "1;"]


@every_page
def test_a_guessed_name_is_reported(write, tmp_path, page):
    word = WORDS[page]
    with guess_reported():
        checked_script(write("a.geo", f'Physical Surface("// {word}") = {{1}};', page), tmp_path)
    with guess_reported():
        read_rings(write("a.csv", f"{word} 1,{word} 2\n{POINTS}", page), None)
    surface = f"v 0 0 0\nv 1 0 0\nv 0 1 0\no {word}\nf 1 2 3\n"
    with guess_reported():
        names = list(read_mesh_data(write("a.obj", surface, page), Sizing()).regions)
    assert (names == [word]) == (page == "cp1252")
    assert list(read_mesh_data(write("a.obj", surface, "utf-8"), Sizing()).regions) == [word]


def test_a_formula_warns_of_guessed_letters_but_not_of_signs(write):
    with guess_reported():
        load_model(write("a.toml", MODEL.format("", "β", "β - u"), "cp1253"))
    with guess_reported(), pytest.raises(InputError):
        load_model(write("a.toml", MODEL.format("", "a", "a×u"), "gbk"))
    typeset = load_model(write("a.toml", MODEL.format("", "a", "a·u - 2×u²"), "cp1252"))
    plain = load_model(write("a.toml", MODEL.format("", "a", "a*u - 2*u^2"), "ascii"))
    assert reduced_equations(typeset).reaction == reduced_equations(plain).reaction


def test_half_a_character_is_not_taken_for_an_x(write):
    """In Shift-JIS, the words for longitude and latitude both end in the byte of "x"."""
    with guess_reported():
        assert read_rings(write("a.csv", "経度,緯度\n" + POINTS, "cp932"), None)[0].tolist() == RING


def test_unknown_titles_of_degrees_are_reported(write):
    with pytest.warns(FemturingWarning, match="'Широта' is taken for the longitude"):
        read_rings(write("a.csv", "Широта,Долгота\n" + POINTS, "utf-8"), True)


def test_in_geojson_only_names_matter(write):
    sizing = Sizing(1, lonlat=False)
    lake = write("a.json", feature(name="e", note="озеро"), "cp1251")
    lake.write_bytes(lake.read_bytes().replace(b'"e"', rb'"e\u0301"'))
    assert list(read_mesh_data(lake, sizing).regions) == ["é"]
    with guess_reported():
        read_mesh_data(write("a.json", feature(name="озеро"), "cp1251"), sizing)
    with pytest.raises(InputError, match="not Unicode"):
        read_mesh_data(write("a.json", feature(note="表"), "shift_jis"), sizing)
