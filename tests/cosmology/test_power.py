import numpy as np
import pytest

from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum


def test_each_end_continues_as_its_own_power_law():
    spectrum = PowerSpectrum([0.01, 0.1, 1], [10, 100, 1])
    k = np.array([[0, 1e-4], [0.5, 100]])
    np.testing.assert_allclose(spectrum(k), [[0, 0.1], [4, 1e-4]])
    np.testing.assert_allclose(spectrum.scaled(2)(0.5), 8)


def test_sigma8_of_a_power_law():
    # For P = 1/k the integral is 9 / (8π² R²).
    assert PowerSpectrum([0.1, 1], [10, 1]).sigma8() == pytest.approx(np.sqrt(9 / 8) / (8 * np.pi), rel=1e-4)


@pytest.mark.parametrize(
    ("k", "power"),
    [([1], [1]), ([2, 1], [1, 1]), ([1, 2], [1, 0]), ([1, 2], [1, np.nan]), ([1, 2], [1, 1, 1])],
)
def test_bad_tables_are_refused(k, power):
    with pytest.raises(ValueError, match="must"):
        PowerSpectrum(k, power)


@pytest.mark.parametrize(("name", "sigma8"), [("planck_camb_z0.txt", 0.8159), ("class_z0_pk.dat", 0.8250)])
def test_sigma8_of_other_codes_tables(outside_data, name, sigma8):
    table = PowerSpectrum(*np.loadtxt(outside_data / "power" / name).T[:2])
    assert table.sigma8() == pytest.approx(sigma8, abs=1e-4)


def test_camb_gives_the_planck_table(outside_data):
    k, power = np.loadtxt(outside_data / "power" / "planck_camb_z0.txt").T[:2]
    kept = (k > 1e-3) & (k < 10)
    np.testing.assert_allclose(Cosmology().power(0.0)(k[kept]), power[kept], rtol=4e-3)


def test_sigma8_is_todays_at_any_redshift():
    spectrum = Cosmology(omega_m=0.25, sigma8=0.7).power(1.0)
    assert spectrum.sigma8() == pytest.approx(0.7 * Cosmology(0.25).growth(0.5), rel=1e-3)
    assert spectrum.k[[0, -1]] == pytest.approx([1e-5, 1e3])
