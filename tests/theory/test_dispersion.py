from fractions import Fraction

import numpy as np
import pytest

from femturing.core.errors import InputError
from femturing.theory import Dispersion
from femturing.theory.crossings import real_roots

ACTIVATOR_INHIBITOR = [[1.0, -2.0], [2.0, -3.0]]


@pytest.mark.parametrize("ratio", [10.0, 1e4, 1e12])
def test_band_edges_solve_the_quadratic(ratio):
    # det = ratio k⁴ - (ratio - 3) k² + 1
    high = (ratio - 3 + np.sqrt((ratio - 3) ** 2 - 4 * ratio)) / (2 * ratio)
    dispersion = Dispersion(ACTIVATOR_INHIBITOR, np.diag([1, ratio]))
    assert dispersion.regime == "turing"
    assert dispersion.band == pytest.approx((1 / (ratio * high), high), rel=1e-13, abs=0)


def test_fastest_mode_has_its_closed_form():
    d = 20
    k2 = ((d + 1) * np.sqrt(4 / d) - 4) / (d - 1)
    fastest = Dispersion(ACTIVATOR_INHIBITOR, np.diag([1, d])).fastest
    assert fastest.k2 == pytest.approx(k2, rel=1e-6)
    assert fastest.growth == pytest.approx((d + 3 - 4 * np.sqrt(d)) / (d - 1), rel=1e-12)
    assert fastest.wavelength == pytest.approx(2 * np.pi / np.sqrt(k2), rel=1e-6)


@pytest.mark.parametrize(("offset", "regime"), [(-1e-10, "stable"), (1e-10, "turing")])
def test_onset_is_sharp(offset, regime):
    assert Dispersion(ACTIVATOR_INHIBITOR, np.diag([1, 9 + offset])).regime == regime


@pytest.mark.parametrize(
    ("jacobian", "diffusion", "regime", "has_band"),
    [
        ([[-1]], [1], "stable", False),
        ([[1]], [1], "unstable", False),
        ([[0, 0], [0, 0]], [1, 0], "stable", False),
        ([[0, -1], [1, 0]], [1, 2], "stable", False),
        ([[1, 0], [0, -1]], [1, 1], "saddle", False),
        ([[2, -3], [3, -1]], [1, 1], "hopf", False),
        ([[2, -3], [3, -1]], [1, 50], "turing-hopf", True),
        ([[1, -2, 0], [2, -0.5, -3], [0, 3, -3]], [0.01, 0.01, 10], "wave", True),
    ],
)
def test_regimes(jacobian, diffusion, regime, has_band):
    dispersion = Dispersion(jacobian, np.diag(diffusion))
    assert dispersion.regime == regime
    assert (dispersion.band is not None) == (dispersion.fastest is not None) == has_band


def test_immobile_activator_has_an_unbounded_band():
    dispersion = Dispersion(ACTIVATOR_INHIBITOR, np.diag([0, 1]))
    assert (dispersion.regime, dispersion.band, dispersion.fastest) == ("turing", (1, np.inf), None)


def test_conserved_mass_has_a_band_from_zero():
    dispersion = Dispersion([[0.1 + 0.2, 1], [-0.3, -1]], np.diag([1, 10]))
    assert dispersion.regime == "turing"
    assert dispersion.band == pytest.approx((0, 0.2))


def test_units_of_a_species_do_not_matter():
    dispersion = Dispersion([[1, -2e18], [2e-18, -3]], np.diag([1, 10]))
    assert dispersion.band == pytest.approx((0.2, 0.5))


def test_two_bands():
    jacobian = np.kron(np.diag([1, 2]), ACTIVATOR_INHIBITOR)
    dispersion = Dispersion(jacobian, np.diag([1, 10, 2e-6, 2e-5]))
    np.testing.assert_allclose(dispersion.bands, [(0.2, 0.5), (2e5, 5e5)])
    assert dispersion.band == dispersion.bands[1]


@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_bands_are_where_modes_grow(n):
    random = np.random.default_rng(n)
    k2 = np.geomspace(1e-4, 1e4, 400)
    for _ in range(25):
        jacobian = random.normal(size=(n, n)) - 0.7 * np.eye(n)
        transport = np.diag(10 ** random.uniform(-2, 2, n)) + np.triu(random.normal(size=(n, n)), 1)
        dispersion = Dispersion(jacobian, transport)
        inside = np.zeros(len(k2), bool)
        for low, high in dispersion.bands:
            inside |= (low < k2) & (k2 < high)
        np.testing.assert_array_equal(inside, dispersion.growth(k2) > 0)
        if dispersion.regime in ("turing", "wave"):
            assert dispersion.fastest.growth >= dispersion.growth(k2).max() - 1e-12


def test_unusable_matrices_are_refused():
    with pytest.raises(InputError, match="square"):
        Dispersion([[1, 2]], [[1, 2]])
    with pytest.raises(InputError, match="finite"):
        Dispersion([[np.nan]], [[1]])


def test_planted_polynomial_roots():
    random = np.random.default_rng(0)
    for _ in range(50):
        roots = [Fraction(int(a), int(b)) for a, b in random.integers((-6, 1), (9, 4), (6, 2))]
        polynomial = np.array([1, 0, -2], object)
        for root in roots:
            polynomial = np.convolve(polynomial, [root.denominator, -root.numerator])
        expected = sorted({*map(float, roots), 2**0.5, -(2**0.5)})
        found = real_roots([int(c) for c in polynomial], 60, signed=True)
        assert list(map(float, found)) == pytest.approx(expected, rel=1e-15)
