"""Cosmological parameters are recovered from data without cosmic variance."""

import camb
import numpy as np
import pytest

import unevolve
from unevolve.cli.main import main

pytestmark = pytest.mark.usefixtures("no_figures")

OMEGA_M, OMEGA_B, H, N_S, SIGMA8 = 0.3075, 0.0486, 0.6774, 0.9667, 0.8159
SIZE, SIDE, NOISE, REDSHIFT = 400.0, 20, 30.0, 1.0
#: What `init` cannot know of a linear field with white noise; and fewer bins and mocks than it would choose.
SETTINGS = [
    f"box.size={SIZE}",
    f"cosmology.redshift={REDSHIFT}",
    f"data.noise_power={NOISE}",
    "data.raw=false",
    "model.dynamics=linear",
    "model.smoothing=0",
    "truth.solver=model",
    "bins.width=0.05",
    "bins.k_max=0.15",
    "estimator.mocks=4",
    "estimator.row_mocks=4",
    "calibration.size=240",
    "calibration.mocks=32",
]


def cold_power(k, sigma8=SIGMA8, omega_m=OMEGA_M, m_nu=0.0, w0=-1.0):
    """CAMB's linear power of the dark matter and baryons at REDSHIFT, with σ8 that of all matter today."""
    settings = camb.set_params(
        H0=100 * H,
        ombh2=OMEGA_B * H**2,
        omch2=(omega_m - OMEGA_B) * H**2 - m_nu / 93.14,
        mnu=m_nu,
        num_massive_neutrinos=3 if m_nu else 0,
        ns=N_S,
        w=w0,
        redshifts=[REDSHIFT, 0],
        kmax=2.0,
        WantCls=False,
    )
    results = camb.get_results(settings)
    table, _, power = results.get_matter_power_spectrum(1e-3, 1, 1000, "delta_nonu", "delta_nonu")
    return np.interp(k, table, power[-1]) * (sigma8 / results.get_sigma8_0()) ** 2


def fixed_amplitude_field(truth):
    k = np.linalg.norm(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(SIDE, SIZE / SIDE)] * 3), axis=0)
    modes = np.fft.fftn(np.random.default_rng(0).standard_normal(k.shape))
    amplitude = (k > 0) * np.sqrt((cold_power(k, **truth) + NOISE) / SIZE**3)
    return np.fft.ifftn(amplitude * modes / np.abs(modes), norm="forward").real


@pytest.mark.parametrize(
    "truth",
    [
        {"sigma8": 0.98, "omega_m": 0.25},
        pytest.param({"m_nu": 0.5}, marks=[pytest.mark.slow, pytest.mark.long]),
        pytest.param({"w0": -0.6}, marks=pytest.mark.slow),
    ],
    ids=" and ".join,
)
def test_init_and_run_give_the_cosmology_to_a_fraction_of_its_error(tmp_path, capsys, truth):
    np.save(tmp_path / "delta.npy", fixed_amplitude_field(truth))
    keys = [word for key in [*SETTINGS, f"cosmology.free={list(truth)}"] for word in ("--set", key)]
    assert main(["init", "--from", str(tmp_path / "delta.npy"), "--for", "cosmology", *keys]) == 0
    (tmp_path / "a.toml").write_text(capsys.readouterr().out)
    result = unevolve.run(tmp_path / "a.toml", tmp_path / "run")
    for name, true in truth.items():
        found = result.cosmology["parameters"][name]
        step = true - result.provenance["config"]["cosmology"][name]
        assert abs(found["value"] - true) < min(0.3 * found["error"], 0.15 * abs(step)), name
