import numpy as np
import pytest

from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.nowiggle import eisenstein_hu
from unevolve.cosmology.power import PowerSpectrum

PLANCK = CosmologySection()
SMOOTH = {
    "power law": lambda k: k**-1.5,
    "turnover": lambda k: k / (1 + (k / 0.02) ** 2) ** 1.5,
    "no baryons": lambda k: k * eisenstein_hu(k, 0.3, 0, 0.7) ** 2,
    "another cosmology": lambda k: k**0.95 * eisenstein_hu(k, 0.27, 0.046, 0.71) ** 2,
}
GRIDS = {
    "wide": np.geomspace(1e-4, 100, 600),
    "coarse": np.geomspace(1e-3, 10, 25),
    "short": np.linspace(0.02, 0.35, 80),
    "two points": np.array([0.01, 1]),
}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("shape", SMOOTH)
def test_a_smooth_table_is_unchanged(shape, grid):
    table = PowerSpectrum(GRIDS[grid], SMOOTH[shape](GRIDS[grid]))
    np.testing.assert_allclose(Cosmology.of(PLANCK).no_wiggle(table).power, table.power, rtol=1e-6)


# The first oscillation cannot be wholly told from the baryons' step, so a table without a step gains a trace.
@pytest.mark.parametrize(
    ("shape", "tolerance"), [("another cosmology", 0.007), ("no baryons", 0.015), ("power law", 0.015)]
)
def test_added_oscillations_are_taken_out_again(shape, tolerance):
    k = GRIDS["wide"]
    wiggles = 0.07 * np.sin(105 * k) * np.exp(-((k / 0.2) ** 2)) * -np.expm1(-((k / 0.05) ** 2))
    smooth = Cosmology.of(PLANCK).no_wiggle(PowerSpectrum(k, SMOOTH[shape](k) * (1 + wiggles)))
    np.testing.assert_allclose(smooth.power, SMOOTH[shape](k), rtol=tolerance)


def test_camb_loses_its_oscillations_and_keeps_its_broadband():
    power = Cosmology.of(PLANCK).power(PLANCK.redshift)
    smooth = Cosmology.of(PLANCK).no_wiggle(power)
    k = np.linspace(0.03, 0.45, 400)
    ratio = power(k) / smooth(k)
    assert abs(ratio.mean() - 1) < 2e-3
    assert smooth.sigma8() == pytest.approx(power.sigma8(), rel=1e-3)
    assert 0.06 < ratio.max() - 1 < 0.08
    # Each oscillation left over would add two extrema to the logarithmic slope.
    slope = np.diff(np.log(smooth(k[::8]))) / np.diff(np.log(k[::8]))
    assert np.count_nonzero(np.diff(np.sign(np.diff(slope)))) <= 2
    np.testing.assert_array_equal(Cosmology.of(PLANCK).no_wiggle(smooth).power, smooth.power)
