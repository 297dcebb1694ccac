"""fσ8 and the transfer function of f_NL with massive neutrinos, against CAMB called directly."""

from dataclasses import replace
from functools import cache

import camb
import numpy as np
import pytest

from unevolve.config import config_from_dict
from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.forward.primordial import density_per_potential
from unevolve.store.mended import mended_stages

REDSHIFT, MASS = 0.5, 0.3


@cache
def solved(mass):
    """At one primordial amplitude, whatever the mass."""
    c = Cosmology(m_nu=mass)
    settings = camb.set_params(
        H0=100 * c.h,
        ombh2=c.omega_b * c.h**2,
        omch2=(c.omega_m - c.omega_b - c.omega_nu) * c.h**2,
        mnu=mass,
        num_massive_neutrinos=3 if mass else 0,
        ns=c.n_s,
        WantCls=False,
    )
    settings.set_matter_power([REDSHIFT, 0.0], kmax=2.0, silent=True)
    return camb.get_results(settings)


@pytest.mark.parametrize("mass", [0.0, MASS])
def test_f_sigma8_is_what_cobaya_compares_it_with(mass):
    cosmology = Cosmology(m_nu=mass, sigma8=solved(mass).get_sigma8_0())
    assert cosmology.f_sigma8(REDSHIFT) == pytest.approx(solved(mass).get_fsigma8()[0], rel=1e-3)
    doubled = 2 * cosmology.growth_rate(1 / (1 + REDSHIFT))
    assert cosmology.f_sigma8(REDSHIFT, doubled) == pytest.approx(2 * cosmology.f_sigma8(REDSHIFT))


def test_the_density_for_a_given_potential_is_suppressed_as_the_cold_matters():
    k, section = np.array([1e-4, 0.003, 0.03, 0.2]), CosmologySection(redshift=REDSHIFT)
    massless, massive = (
        solved(mass).get_matter_power_interpolator(False, "delta_nonu", "delta_nonu").P(REDSHIFT, k)
        for mass in (0.0, MASS)
    )
    ours = density_per_potential(k, replace(section, m_nu=MASS)) / density_per_potential(k, section)
    assert ours == pytest.approx(np.sqrt(massive / massless), rel=2e-3)
    assert ours[-1] < 0.95


def test_only_runs_with_both_neutrinos_and_f_nl_fit_again():
    def renewed(*keys):
        return mended_stages(config_from_dict({"box": {"size": 100.0, "mesh": 8}}, ".", keys))

    assert not renewed("cosmology.m_nu=0.3") | renewed("parameters.f_nl=100")
    assert "calibrate" in renewed("cosmology.m_nu=0.3", "parameters.f_nl=100")
