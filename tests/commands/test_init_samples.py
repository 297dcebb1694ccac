"""`init` for f_NL, for several catalogues in one box, and for one that is split by mass."""

import numpy as np
import pytest
from mpi4py import MPI

from unevolve.commands.inspect import config_for_files
from unevolve.config import load_config
from unevolve.config.statistics import cosmology_statistics
from unevolve.errors import InputError
from unevolve.workflow.analysis import Analysis

F_NL = ["box.size=1200", 'cosmology.free=["sigma8", "f_nl"]']


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("samples"), np.random.default_rng(0)
    position, members = rng.uniform(0, 1200, (30000, 3)), rng.integers(20, 200, 30000)
    np.savez(folder / "halos.npz", Position=position, Mass=5e12 * members)
    np.savez(folder / "equal.npz", Position=position, Mass=np.full(30000, 1e14))
    np.save(folder / "red.npy", position[:9000])
    return folder


def config_of(folder, name, settings=(), goal="cosmology", **more):
    (folder / "a.toml").write_text(config_for_files([str(folder / name)], settings, goal, **more))
    return load_config(folder / "a.toml")


def test_f_nl_keeps_the_longest_waves_and_marginalises_the_bias_toward_the_potential(folder):
    config = config_of(folder, "halos.npz", F_NL)
    assert config.cosmology.free == ("sigma8", "f_nl") and not config.calibration.size
    assert {"bias", "bias_phi_excess", "bias_phi_delta_excess"} <= set(config.parameters.fit)
    # Clusters of 1e14 M_sun/h form from regions 6.5 Mpc/h in radius.
    assert 35 < config.prior("bias_laplacian")[1] < 65
    with pytest.raises(InputError, match="largest scales"):
        config_of(folder, "halos.npz", [*F_NL, "calibration.size=400", "calibration.mocks=64"])


@pytest.mark.parametrize("masses", [["data.mass=Mass", "data.mass_power=1e-9"], ["data.mass="]])
def test_bins_of_mass_hold_each_halo_once_and_share_their_noise(folder, masses):
    config = config_of(folder, "halos.npz", [*F_NL, *masses], mass_bins=3)
    counts = [probe.number_density * 1200**3 for probe in Analysis(config, MPI.COMM_SELF).scene.probes]
    assert sum(counts) == pytest.approx(30000) and counts == pytest.approx([10000] * 3, rel=0.03)
    fit = set(config.parameters.fit)
    assert {
        "mass1.bias",
        "mass3.bias_phi_excess",
        "mass2.noise_correlation",
        "mass3.noise_correlation",
    } <= fit
    assert not {"bias", "mass1.noise_correlation"} & fit
    assert config.prior("mass2.bias_laplacian")[1] > 10


def test_several_catalogues_become_tracers_of_one_box_without_halo_mocks(folder):
    config = config_of(folder, "red.npy", goal="bandpowers", others=[str(folder / "halos.npz")])
    assert [(tracer.name, tracer.mass) for tracer in config.tracers] == [("red", None), ("halos", "Mass")]
    assert config.box.size == (1200.0,) * 3 and not config.halos.particles
    assert "halos.noise_correlation" in config.parameters.fit


@pytest.mark.parametrize(
    ("name", "bins", "message"),
    [("red.npy", 2, "column of masses"), ("equal.npz", 2, "too few distinct"), ("halos.npz", 1, "2 to 4")],
)
def test_a_split_that_cannot_be_made_is_refused(folder, name, bins, message):
    with pytest.raises(InputError, match=message):
        config_of(folder, name, F_NL, mass_bins=bins)


def test_the_statistics_that_init_shows_are_those_of_the_whole_config(folder):
    config = config_of(folder, "halos.npz", F_NL, mass_bins=2)
    text = (folder / "a.toml").read_text().replace("# statistics =", "statistics =")
    (folder / "a.toml").write_text(text)
    shown = load_config(folder / "a.toml").estimator.statistics
    assert shown == cosmology_statistics(config) and {"cross_spectra", "potential"} <= set(shown)
