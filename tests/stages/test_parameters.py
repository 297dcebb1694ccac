"""Parameters and templates through the real stages, against closed forms; and each example config."""

import numpy as np
import pytest

import unevolve
from score_models import K_TABLE, smooth_power
from unevolve.cli.main import main
from unevolve.config.parameters import describe
from unevolve.config.spectra import CosmologySection
from unevolve.forward.primordial import density_per_potential
from unevolve.launch import shipped

pytestmark = pytest.mark.usefixtures("no_figures")

SIZE, MESH = 600.0, 10
MODES = MESH**3 - 1


@pytest.fixture
def table(tmp_path):
    np.savetxt(tmp_path / "power.txt", np.c_[K_TABLE, smooth_power(K_TABLE)])
    return str(tmp_path / "power.txt")


@pytest.fixture
def analyse(tmp_path, table):
    """A linear model in which every mode stands far above the noise."""
    config = {
        "box": {"size": SIZE, "mesh": MESH},
        "cosmology": {"power": table},
        "fiducial": {"power": "same"},
        "model": {"dynamics": "linear", "smoothing": 0.0},
        "truth": {"solver": "model"},
        "bins": {"width": 0.1, "k_max": 0.1},
        "run": {"precision": "double"},
    }
    return lambda *settings: unevolve.run(config, tmp_path / "run", overrides=settings)


def f_nl_information():
    """The variance of the score Σ φ² C⁻¹φ, by Wick's theorem on the mesh."""
    k = np.sqrt(sum(np.meshgrid(*[(2 * np.pi * np.fft.fftfreq(MESH, SIZE / MESH)) ** 2] * 3)))
    held, k = k > 0, np.maximum(k, 1e-3)
    spectrum = smooth_power(k) / density_per_potential(k, CosmologySection()) ** 2 * (MESH / SIZE) ** 3
    covariance, inverse, identity = (
        np.fft.ifftn(held * factor).real for factor in (spectrum, 1 / spectrum, 1)
    )
    return MESH**3 * np.sum(2 * covariance**2 * inverse + 4 * covariance * identity**2)


@pytest.mark.slow
def test_the_errors_of_bias_and_f_nl_are_their_fisher_values(analyse):
    estimate = 'parameters.estimate=["bias","f_nl"]', "parameters.fix_bandpowers=true"
    found = analyse(*estimate, "estimator.mocks=200", "estimator.row_mocks=80").parameters
    assert found["bias"]["error"] == pytest.approx((2 * MODES) ** -0.5, rel=0.15)
    assert found["f_nl"]["error"] == pytest.approx(f_nl_information() ** -0.5, rel=0.15)


def test_bias_with_free_bandpowers_is_degenerate_in_a_linear_model(analyse):
    result = analyse("parameters.estimate=bias")
    assert result.parameters["bias"] == {"value": None, "error": None, "fiducial": 1.0, "degenerate": True}
    assert any("Degenerate" in warning for warning in result.warnings)
    assert result.error / result.fiducial == pytest.approx((2 / MODES) ** 0.5, rel=0.1)


def test_the_ratio_of_two_biases_is_free_of_cosmic_variance(analyse):
    tracers = "tracers.a.noise_power=100", "tracers.b.noise_power=400", "tracers.b.bias=2"
    estimate = 'parameters.estimate=["a.bias","b.bias"]', "parameters.fix_bandpowers=true"
    covariance = np.array(analyse(*tracers, *estimate, "estimator.mocks=60").joint["covariance"])[-2:, -2:]
    slope = np.array([-1, 1 / 2])
    assert np.sqrt(covariance[0, 0]) == pytest.approx((2 * MODES) ** -0.5, rel=0.15)
    assert np.sqrt(slope @ covariance @ slope) < 0.3 * (2 * MODES) ** -0.5


def test_a_template_at_ten_times_the_signal_is_marginalised(analyse, tmp_path):
    settings = "model.dynamics=2lpt", "run.precision=single", "data.noise_power=1000"
    marginalised = f"data.templates={tmp_path / 'template.npy'}"
    analyse(*settings)
    assert main(["export", str(tmp_path / "run"), "data", "--to", str(tmp_path / "clean.npy")]) == 0
    data = np.load(tmp_path / "clean.npy")
    template = data.std() * np.random.default_rng(0).standard_normal(data.shape)
    np.save(tmp_path / "template.npy", template)
    np.save(tmp_path / "dirty.npy", data + 10 * template)
    clean, dirty = (
        analyse(*settings, marginalised, f"data.field={tmp_path / n}.npy") for n in ("clean", "dirty")
    )
    assert np.abs((dirty.power - clean.power) / clean.error).max() < 0.1
    (fitted,) = dirty.templates["data"].values()
    assert abs(fitted["value"] - 10) < 3 * fitted["error"] < 0.2


@pytest.mark.parametrize("name", sorted(set(shipped.names(shipped.CONFIGS)) - {"demo", "paper"}))
@pytest.mark.slow
def test_each_example_runs(name, tmp_path, table):
    fewer = ["estimator.mocks=6", "estimator.row_mocks=1", "truth.steps=2", f"cosmology.power={table}"]
    fewer += ["optimizer.tolerance=0.01", "optimizer.row_tolerance=0.02", "model.steps=2"]
    fewer += ["box.mesh=16"] * (name not in ("templates", "f_nl"))  # these need their own meshes
    fewer += ["truth.particles="]
    path = shipped.CONFIGS / f"{name}.toml"
    result = unevolve.run(path, tmp_path / "run", overrides=fewer)
    assert result.reconstruction["converged"]
    assert abs(result.reconstruction["chi2"] - result.mocks["chi2"]) < 5 * result.mocks["chi2_error"]
    assert list(result.parameters) == result.provenance["config"]["parameters"]["estimate"]

    # The same box again with another truth: cosmic variance and noise cancel in the difference.
    found = result.parameters
    name = min(found, key=lambda each: found[each]["error"] / describe(each).step, default="bias")
    true = result.provenance["config"]["truth"]["parameters"]
    now = true.get(name, found[name]["fiducial"] if found else 1)
    step = describe(name).step
    other = unevolve.run(path, tmp_path / "run", overrides=[*fewer, f"truth.parameters.{name}={now + step}"])
    if found:
        assert other.parameters[name]["value"] - found[name]["value"] == pytest.approx(step, rel=0.35)
    else:
        best = np.argmin(result.error[:3] / result.fiducial[:3])
        assert other.power[best] / result.power[best] - 1 == pytest.approx(2 * step, rel=0.35)
