"""Dark energy and neutrinos, against CAMB called on its own."""

import functools

import camb
import numpy as np
import pytest

from unevolve.config import config_from_dict
from unevolve.config.parameters import with_matter_era
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.forward.dynamics import Epoch
from unevolve.forward.gravity.pm import leapfrog
from unevolve.io.initial.parameters import check_code, parameter_lines
from unevolve.io.initial.particles import Start

REDSHIFTS = np.array([0.0, 0.5, 1.0, 2.0])
THAWING, MASSIVE = Cosmology(w0=-0.7, wa=-1.0), Cosmology(m_nu=0.3)


@functools.cache
def reference(c):
    settings = camb.CAMBparams(WantCls=False)
    settings.set_cosmology(
        H0=100 * c.h, ombh2=c.omega_b * c.h**2, mnu=c.m_nu, num_massive_neutrinos=3 if c.m_nu else 0
    )
    settings.omch2 = (c.omega_m - c.omega_b) * c.h**2 - settings.omnuh2
    settings.set_dark_energy(c.w0, wa=c.wa, dark_energy_model="ppf")
    settings.InitPower.set_params(ns=c.n_s)
    settings.set_matter_power(REDSHIFTS[::-1], kmax=2.0, silent=True)
    return camb.get_results(settings)


@pytest.mark.parametrize("cosmology", [THAWING, MASSIVE])
def test_the_expansion_distances_and_sound_horizon_are_cambs(cosmology):
    found, z = reference(cosmology), REDSHIFTS[1:]
    # Ours has no radiation.
    assert cosmology.expansion(1 / (1 + z)) == pytest.approx(found.hubble_parameter(z) / 67.74, rel=5e-4)
    assert cosmology.comoving_distance(z) == pytest.approx(0.6774 * found.comoving_radial_distance(z), 3e-4)
    assert cosmology.sound_horizon == pytest.approx(0.6774 * found.get_derived_params()["rdrag"], rel=1e-4)


def test_growth_under_evolving_dark_energy_is_cambs():
    found, a = reference(THAWING), 1 / (1 + REDSHIFTS)
    sigma8, f_sigma8 = found.get_sigma8()[::-1], found.get_fsigma8()[::-1]
    assert THAWING.growth(a) == pytest.approx(sigma8 / sigma8[0], rel=1e-3)
    assert THAWING.growth_rate(a) == pytest.approx(f_sigma8 / sigma8, rel=2e-3)
    assert Cosmology().growth_rate(a) != pytest.approx(f_sigma8 / sigma8, rel=1e-2)


def test_the_cold_matter_grows_as_where_neutrinos_stream_freely():
    k, _, spectra = reference(MASSIVE).get_linear_matter_power_spectrum("delta_nonu", "delta_nonu")
    growth = np.sqrt(spectra / spectra[0])[:, np.searchsorted(k, 1.0)]
    assert MASSIVE.growth(1 / (1 + REDSHIFTS)) == pytest.approx(growth, rel=1.5e-3)
    assert Cosmology().growth(1 / 3) != pytest.approx(growth[-1], rel=1e-2)


def test_the_spectrum_is_the_cold_matters_and_sigma8_that_of_all():
    found = reference(MASSIVE)
    k, _, cold = found.get_linear_matter_power_spectrum("delta_nonu", "delta_nonu")
    kept, scale = (k > 1e-3) & (k < 1), (MASSIVE.sigma8 / found.get_sigma8_0()) ** 2
    assert MASSIVE.power(0.5)(k[kept]) == pytest.approx(scale * cold[1, kept], rel=3e-3)


def test_a_negative_mass_continues_the_spectrum():
    below, above = (Cosmology(m_nu=mass).power(0.5)(0.01) for mass in (-0.3, 0.3))
    assert below < 0.9 * above
    assert below * above == pytest.approx(Cosmology().power(0.5)(0.01) ** 2)


def test_second_order_growth_with_smooth_matter_has_its_closed_form():
    cosmology = Cosmology(omega_m=1.0, m_nu=2.0)
    cold = 1 - cosmology.omega_nu
    power = (np.sqrt(1 + 24 * cold) - 1) / 4
    assert cosmology.growth(0.3) == pytest.approx(0.3**power)
    assert cosmology.growth2(0.3) == pytest.approx(0.3 ** (2 * power) * 3 * cold / (9 * cold - 2 * power))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["cosmology.w0=-0.5", "cosmology.wa=0.6"], "matter rules"),
        (
            ["cosmology.wa=0.7", "cosmology.free=['wa']", "estimator.mocks=32", "estimator.row_mocks=4"],
            "start above",
        ),
        (["cosmology.m_nu=2", "cosmology.omega_m=0.09"], "no dark matter"),
        (["cosmology.wa=-0.5", "truth.solver=fastpm"], "only matter and Λ"),
    ],
)
def test_universes_that_cannot_be_run_are_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        config_from_dict({"box": {"size": 100.0, "mesh": 8}}, ".", overrides)


def test_an_estimate_is_brought_back_to_where_matter_once_ruled():
    assert with_matter_era({"w0": -0.5, "wa": 1.5, "h": 1}, -1, 0) == {"w0": -0.5, "wa": 0, "h": 1}
    assert with_matter_era({"w0": -0.5}, -1, 0.5) == {"w0": -1}
    assert with_matter_era({"w0": -0.7}, -1, -1) == {"w0": -0.7} and with_matter_era({}, -0.3, 0) == {}


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("cosmology", [THAWING, MASSIVE])
def test_the_n_body_steps_keep_a_faint_wave_growing_as_it_should(cosmology, steps):
    """Its force is its displacement, and it must end as the growing mode: both at 1, in these units."""
    plan = leapfrog(Epoch(cosmology, 0.8), 0.1, steps)
    position, momentum = (flow.first for flow in plan.start)
    for kick, drift in plan.steps:
        momentum += kick * position
        position += drift * momentum
    assert [position, (momentum + plan.last_kick * position) * plan.to_velocity] == pytest.approx([1, 1])
    # The kicks add up to Poisson's equation, (3/2) Ω_cold ∫ da / (a² E), if the steps are short.
    fine, a = leapfrog(Epoch(cosmology, 0.8), 0.1, 200), np.linspace(0.1, 0.8, 2001)
    expected = 1.5 * (0.3075 - cosmology.omega_nu) * np.trapezoid(1 / (a**2 * cosmology.expansion(a)), a)
    assert sum(kick for kick, _ in fine.steps) + fine.last_kick == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("code", "cosmology", "lines"),
    [
        ("mp-gadget", THAWING, ["OmegaLambda = 0", "Omega_fld = 0.6925", "w0_fld = -0.7", "wa_fld = -1"]),
        ("swift", THAWING, ["  w_0: -0.7", "  w_a: -1"]),
        ("monofonic", THAWING, ["w_0 = -0.7", "w_a = -1"]),
        ("monofonic", MASSIVE, ["m_nu1 = 0.1", "m_nu3 = 0.1"]),
        ("gadget", THAWING, None),
        ("swift", MASSIVE, None),
    ],
)
def test_a_simulation_is_told_the_cosmology_or_refused(tmp_path, code, cosmology, lines):
    start = Start(code, tmp_path / "ics.hdf5", cosmology, 0.02, 100.0, 8)
    if lines:
        check_code(start)
        assert set(lines) <= set(parameter_lines(start).splitlines())
    else:
        with pytest.raises(InputError, match="monofonic"):
            check_code(start)
