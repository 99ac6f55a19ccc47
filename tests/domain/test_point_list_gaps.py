"""A blank row starts a ring only where the geometry says so."""

import contextlib

import numpy as np
import pytest
import shapely

from femturing.core.errors import FemturingWarning, InputError
from femturing.domain.readers.point_lists import read_rings

pytestmark = pytest.mark.filterwarnings("error::femturing.core.errors.FemturingWarning")

SHORE = [[0, 3], [3, 0], [8, 1], [13, 0], [16, 4], [14, 9], [9, 8], [5, 10], [1, 8]]
ISLAND = [[7, 4], [9, 4], [8, 6]]
# As one ring, these two are a rectangle.
STRAIT = [[4, 0], [0, 0], [0, 4], [4, 4]], [[5, 4], [9, 4], [9, 0], [5, 0]]


def lines(*rings, between=""):
    return [line for ring in rings for line in [between, *(f"{x},{y}" for x, y in ring)]][1:]


def wavy(count, radius, x=0):
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    z = x + radius * (1 + 0.3 * np.sin(5 * angle)) * np.exp(1j * angle)
    return np.c_[z.real, z.imag].tolist()


@pytest.fixture
def read(tmp_path):
    def rings(rows, header="x,y", lonlat=None):
        (tmp_path / "a.csv").write_text("\n".join([header, *rows]) + "\n")
        return [ring.tolist() for ring in read_rings(tmp_path / "a.csv", lonlat)]

    return rings


@pytest.mark.parametrize(
    "rings",
    [
        [[[0, 0], [3, 0], [3, 2], [0, 2]]],
        [SHORE],
        [SHORE, ISLAND],
        [SHORE, ISLAND[::-1]],
        [ISLAND, SHORE],
        [SHORE + SHORE[:1], ISLAND + ISLAND[:1]],
        [SHORE + SHORE[:1], ISLAND],
        [wavy(40, 10), wavy(20, 2), wavy(30, 5, x=21)],
    ],
)
@pytest.mark.parametrize("slip", ["", ",", "# a note"])
def test_a_stray_row_anywhere_reads_like_the_clean_file(read, rings, slip):
    rows = lines(*rings)
    for at in range(len(rows) + 1):
        assert read([*rows[:at], slip, *rows[at:]]) == rings, at


@pytest.mark.parametrize("every", [1, 2, 3, 7])
def test_many_stray_rows(read, every):
    rings = [wavy(40, 10), wavy(20, 2)]
    rows = [row + "\n" * (index % every == 0) for index, row in enumerate(lines(*rings))]
    assert read(rows) == rings


@pytest.mark.parametrize("turn", [1, -1])
@pytest.mark.parametrize("first", range(4))
def test_an_island_may_start_anywhere_and_run_either_way(read, first, turn):
    island = np.roll([[1, 4], [3, 4], [3, 6], [1, 6]], first, axis=0)[::turn].tolist()
    square = [[0, 0], [10, 0], [10, 10], [0, 10]]
    assert read(lines(square, island)) == [square, island]


def test_a_gap_that_reads_both_ways_is_refused_and_each_remedy_works(read):
    west, east = STRAIT
    with pytest.raises(InputError, match="gap at line 6 may start a new ring"):
        read(lines(west, east))
    assert read(lines(west + east)) == [west + east]
    assert read(lines(west + west[:1], east + east[:1])) == [west + west[:1], east + east[:1]]
    assert read(lines(west, east, between="NA,NA")) == [west, east]
    assert read(lines(west, east, between="> east")) == [west, east]


def test_a_missing_point_within_a_shore_is_reported(read):
    with pytest.warns(FemturingWarning, match="line 6 holds no point"):
        assert read(lines(SHORE[:4], SHORE[4:], between="NA,NA")) == [SHORE]


def test_a_stray_row_in_a_group_or_a_shuffled_list(read):
    rows = [f"a,{x},{y}" for x, y in SHORE] + [f"b,{x},{y}" for x, y in ISLAND]
    assert read([*rows[:4], "", *rows[4:]], "ring,x,y") == [SHORE, ISLAND]
    rows = [f"{n},{SHORE[n][0]},{SHORE[n][1]}" for n in (3, 8, 0, 5, 4, 1, 7, 2, 6)]
    assert read([*rows[:4], "", *rows[4:]], "order,x,y") == [SHORE]


@pytest.mark.parametrize("note", ['"two\nlines"', '"at 30 m, 92 cm or 87 mm"', '""', '"'])
def test_a_column_of_notes_changes_nothing(read, note):
    assert read([f"{x},{y},{note}" for x, y in SHORE], "x,y,note") == [SHORE]


def test_full_width_digits(read):
    assert read(["\uff17,\uff14", "9,4", "8,6"]) == [ISLAND]


def test_a_stray_row_at_the_180th_meridian(read):
    ring = [[(x + 350) % 360 - 180, y] for x, y in SHORE]
    assert read(lines(ring[:3], ring[3:]), "lon,lat", lonlat=True) == [ring]


def test_an_island_in_a_shore_of_few_points_is_never_taken_for_a_notch(read):
    rng, outcomes = np.random.default_rng(0), []

    def ring(count, radius, centre):
        z = centre + radius * rng.uniform(0.5, 1, count) * np.exp(
            2j * np.pi * np.sort(rng.random(count))
        )
        return np.roll(np.c_[z.real, z.imag], rng.integers(count), axis=0)[:: rng.choice([1, -1])]

    while len(outcomes) < 600:
        rings = ring(5, 10, 0), ring(rng.integers(3, 7), 2, complex(*rng.uniform(-5, 5, 2)))
        shore, island = map(shapely.Polygon, rings)
        if shore.is_valid and island.is_valid and shore.contains_properly(island):
            with contextlib.suppress(InputError):
                outcomes.append(len(read(lines(*rings))))
    assert set(outcomes) == {2}


def test_a_gap_in_a_narrow_strait_is_reported(read):
    west, east = [[4, 2], [0, 0], [0, 4], [4, 2.1]], [[5, 2.1], [9, 4], [9, 0], [5, 2]]
    with pytest.warns(FemturingWarning, match="line 6 starts a new ring"):
        assert read(lines(west, east)) == [west, east]


@pytest.mark.parametrize("error", ["#DIV/0!", "#####", "#NAME?", "#WERT!", "#¡VALOR!", "#NV"])
@pytest.mark.parametrize("at", [0, 4, 8])
def test_a_spreadsheet_s_error_is_no_comment(read, error, at):
    rows = lines(SHORE)
    assert read([*rows[:at], "#####", *rows[at:]]) == [SHORE]
    rows[at] = f"{error},10"
    with pytest.raises(InputError, match="coordinate"):
        read(rows)


def test_dots_that_may_mark_thousands_are_reported(read):
    with pytest.warns(FemturingWarning, match="marks thousands"):
        assert read(["500.000;1.000", "501.000;1.000", "501.000;2.500"], "x;y")[0][2] == [501, 2.5]
