import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femturing as ft
from femturing.studies.sweep import Case
from femturing.studies.sweep.cases import csv_text, read_seeds, read_vary

MODEL = ft.Model(["u"], parameters={"r": 1}, reaction={"u": "r - u"})


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2,5e-1", [1, 2, 0.5]),
        ("-0.1:0.3:5", [-0.1, 0, 0.1, 0.2, 0.3]),
        ("1e-3:1:4:log", [0.001, 0.01, 0.1, 1]),
        (np.arange(2), [0, 1]),
        (3, [3]),
    ],
)
def test_values(text, values):
    assert read_vary(MODEL, {"r": text}) == {"r": values}


@pytest.mark.parametrize(
    "text", ["1:2", "0:1:0.1", "0:1:3:log", "1:2:3:lin", "1,,2", "1,1", "1:1:3", "nan", [], [None]]
)
def test_bad_values_name_the_parameter(text):
    with pytest.raises(ft.InputError, match="The values of r"):
        read_vary(MODEL, {"r": text})


@given(st.floats(1e-12, 1e12), st.floats(1.001, 1e6), st.integers(2, 50))
def test_ranges_keep_their_ends_and_spacing(low, factor, count):
    high = low * factor
    for suffix, spaced in (("", np.linspace), (":log", np.geomspace)):
        values = read_vary(MODEL, {"r": f"{low!r}:{high!r}:{count}{suffix}"})["r"]
        assert (values[0], values[-1]) == (low, high)
        assert np.allclose(values, spaced(low, high, count), rtol=1e-10, atol=0)


def test_seeds():
    assert read_seeds("7,0-2") == [7, 0, 1, 2]
    for bad in ("-1", "3-1", "1,1", "0:4", [0.5], []):
        with pytest.raises(ft.InputError, match="seed"):
            read_seeds(bad)


@given(st.text('=+-@;,\t\r\n" a', max_size=8))
def test_no_text_becomes_a_formula(text):
    case = Case(number=0, parameters={"seed": -1.0}, seed=0, domain=text, message=text)
    (row,) = csv.DictReader(io.StringIO(csv_text([case], ["seed"], ["u"])))
    assert (row["parameter seed"], row["seed"]) == ("-1.0", "0")
    for part in f"{row['domain']};{row['message']}".split(";"):
        assert not part.strip().startswith(("=", "+", "-", "@"))
