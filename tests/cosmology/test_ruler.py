import pytest

from unevolve.config.spectra import TableKeys
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.ruler import sound_horizon_of
from unevolve.io.power import read_power_table


def test_a_table_has_the_ruler_of_the_cosmology_that_made_it():
    other = Cosmology(omega_m=0.25, omega_b=0.04, h=0.7, n_s=1.0)
    assert other.sound_horizon / Cosmology().sound_horizon > 1.08
    found = sound_horizon_of(other.power(0.0), Cosmology())
    assert found == pytest.approx(other.sound_horizon, rel=3e-3)


def test_the_ruler_of_another_codes_table(outside_data):
    """Planck 2015 has r_d = 147.50 Mpc. The config's cosmology is far from it."""
    table = read_power_table(outside_data / "power" / "planck_camb_z0.txt", TableKeys())
    found = sound_horizon_of(
        table.spectrum(False, "h/Mpc", 0.6774), Cosmology(omega_m=0.25, omega_b=0.04, h=0.7, n_s=1.0)
    )
    assert found == pytest.approx(147.50 * 0.6774, rel=4e-3)
