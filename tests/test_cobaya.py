"""The example in configs/, run by cobaya and CAMB on a simulated run, and its chain opened in getdist."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy.linalg import block_diag

import unevolve

cobaya, getdist = pytest.importorskip("cobaya"), pytest.importorskip("getdist")
SIGMA8, REDSHIFT = 0.9, 0.5


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A truth with 22% more power than the fiducial."""
    folder = tmp_path_factory.mktemp("cobaya")
    settings = {
        "box": {"size": 400.0, "mesh": 20},
        "cosmology": {"sigma8": SIGMA8, "redshift": REDSHIFT},
        "fiducial": {"amplitude": (0.8159 / SIGMA8) ** 2},
        "model": {"dynamics": "linear"},
        "truth": {"solver": "model"},
        "bins": {"width": 0.03, "k_max": 0.15},
        "estimator": {"mocks": 24},
    }
    unevolve.run(settings, folder / "run")
    return folder


def example(run, **options):
    info = cobaya.yaml.yaml_load_file(str(Path(__file__).parents[1] / "configs" / "cobaya.yaml"))
    info["likelihood"]["unevolve.cobaya.Bandpowers"] |= {"run": str(run / "run"), **options}
    return info | {"output": str(run / "chains" / "amplitude")}


@pytest.mark.slow
def test_the_chain_recovers_the_amplitude(run):
    info = example(run)
    info["sampler"]["mcmc"] |= {"max_samples": 250, "seed": 1}
    cobaya.run(info, no_mpi=True)
    samples = getdist.loadMCSamples(info["output"], settings={"ignore_rows": 0.2})
    mean, error = samples.mean("sigma8"), samples.std("sigma8")
    # Cosmic variance alone: σ8 goes as the root of a power that is known to √(2 / modes).
    modes = unevolve.load_result(run / "run").modes.sum()
    assert error == pytest.approx(SIGMA8 / np.sqrt(2 * modes), rel=0.35)
    assert abs(mean - SIGMA8) < 2 * error < abs(mean - 0.8159) / 2


@pytest.mark.parametrize("options", [{"run": ""}, {"run": __file__}, {"run": "nowhere"}, {"kind": "other"}])
def test_bad_options_are_refused_at_the_start(run, options):
    from unevolve.cobaya import Bandpowers

    with pytest.raises(cobaya.log.LoggedError):
        Bandpowers({"run": str(run / "run"), **options})


def model_of(run, code, result):
    """A cobaya model with one free Ω_m, and the likelihood of `result`."""
    (run / "changed.json").write_text(json.dumps(result))
    names = {"camb": ("ombh2", "omch2", "As", "ns"), "classy": ("omega_b", "omega_cdm", "A_s", "n_s")}[code]
    params = dict(zip(names, (0.0223, {"prior": {"min": 0.05, "max": 0.3}}, 2.1e-9, 0.9667), strict=True))
    theory = {code: {"extra_args": {"mnu": 0} if code == "camb" else {}, "path": "global"}}
    likelihood = {"unevolve.cobaya.Bandpowers": {"run": str(run / "changed.json")}}
    return cobaya.get_model({"theory": theory, "likelihood": likelihood, "params": params | {"H0": 67.74}})


def with_truth(run, redshift, cold, survey=False):
    """The run's result, holding just what CAMB itself predicts for a cold dark matter density."""
    import camb

    result, h = json.loads((run / "run" / "result.json").read_text()), 0.6774
    given = camb.set_params(H0=100 * h, ombh2=0.0223, omch2=cold, As=2.1e-9, ns=0.9667, mnu=0)
    given.set_matter_power([redshift], kmax=2)
    found, scale = camb.get_results(given), 1.0
    if survey:
        assumed = FlatLambdaCDM(100, 0.3075)
        along = 100 * assumed.efunc(redshift) * h / found.hubble_parameter(redshift)
        across = h * found.comoving_radial_distance(redshift) / assumed.comoving_distance(redshift).value
        scale, result["geometry"] = (along * across**2) ** (1 / 3), {}
        result["parameters"] = {"anisotropy": {"value": np.log(along / across) / 3, "error": 0.003}}
    power = np.vectorize(found.get_matter_power_interpolator(nonlinear=False).P)
    nodes, weights = (np.array(result["quadrature"][name]) for name in ("k", "weight"))
    result["power"] = np.sum(power(redshift, nodes / scale) * weights / scale**3, 1).tolist()
    result["covariance"] = np.diag((0.01 * np.array(result["power"])) ** 2).tolist()
    labels = [f"power.{i}" for i in range(len(nodes))] + ["anisotropy"]
    result["joint"] = {"labels": labels, "covariance": block_diag(result["covariance"], 0.003**2).tolist()}
    result["provenance"]["config"]["cosmology"]["redshift"] = redshift
    return result


@pytest.mark.slow
@pytest.mark.parametrize("code", ["camb", "classy"])
@pytest.mark.parametrize(("redshift", "survey"), [(0.0, False), (0.3, False), (0.6, True)])
def test_either_code_gives_the_power_at_the_runs_redshift_and_distances(run, code, redshift, survey):
    pytest.importorskip(code)
    model = model_of(run, code, with_truth(run, redshift, 0.16, survey))
    assert model.loglikes([0.16])[0][0] > -0.3
    assert model.loglikes([0.15])[0][0] < -5
