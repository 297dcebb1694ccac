import numpy as np
import pytest
from scipy.special import hyp2f1

from unevolve.cosmology.model import Cosmology

A = np.array([1e-3, 0.1, 0.5, 1.0])


@pytest.mark.parametrize("omega_m", [0.05, 0.3075, 1.0, 1.04])
def test_growth_is_the_hypergeometric_solution(omega_m):
    exact = A * hyp2f1(1 / 3, 1, 11 / 6, A**3 * (1 - 1 / omega_m))
    np.testing.assert_allclose(Cosmology(omega_m).growth(A), exact / exact[-1], rtol=1e-9)


def test_rates_are_logarithmic_derivatives():
    background, step = Cosmology(0.3), 1e-4

    def slope(function):
        return np.log(function(A * np.exp(step)) / function(A * np.exp(-step))) / (2 * step)

    np.testing.assert_allclose(background.growth_rate(A), slope(background.growth), rtol=1e-6)
    np.testing.assert_allclose(background.growth_rate2(A), slope(background.growth2), rtol=1e-6)
    np.testing.assert_allclose(background.matter_fraction(A), -2 / 3 * slope(background.expansion), rtol=1e-6)


@pytest.mark.parametrize("omega_m", [0.3, 1.0])
def test_second_order_growth_follows_the_usual_fit(omega_m):
    background = Cosmology(omega_m)
    fit = 3 / 7 * background.growth(A) ** 2 * background.matter_fraction(A) ** (-1 / 143)
    np.testing.assert_allclose(background.growth2(A), fit, rtol=3e-4)


def test_a_number_gives_a_float_that_keeps_single_precision():
    assert (Cosmology(0.3).growth(0.5) * np.ones(2, np.float32)).dtype == np.float32


@pytest.mark.parametrize("a", [0.0, 3.0, np.nan])
def test_scale_factors_out_of_range_are_refused(a):
    with pytest.raises(ValueError, match="scale factors"):
        Cosmology(0.3).growth(a)
