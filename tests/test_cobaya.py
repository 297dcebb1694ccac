"""The example in configs/, run by cobaya and CAMB on a simulated run, and its chain opened in getdist."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy.linalg import block_diag

import unevolve
from tiny import without_figures
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.likelihood import BandpowerLikelihood, ExtrapolationWarning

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
    with without_figures():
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


@pytest.mark.parametrize(
    "options", [{"run": ""}, {"run": __file__}, {"run": "nowhere"}, {"kind": "other"}, {"matter": "hot"}]
)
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


def with_truth(run, redshift, cold, survey=False, neutrinos=0.0):
    """The run's result, holding just what CAMB itself predicts for a cold dark matter density."""
    import camb

    result, h = json.loads((run / "run" / "result.json").read_text()), 0.6774
    masses = {"mnu": neutrinos, "num_massive_neutrinos": 3 if neutrinos else 0}
    given = camb.set_params(H0=100 * h, ombh2=0.0223, omch2=cold, As=2.1e-9, ns=0.9667, **masses)
    given.set_matter_power([redshift], kmax=2)
    found, scale = camb.get_results(given), 1.0
    if survey:
        assumed = FlatLambdaCDM(100, 0.3075)
        along = 100 * assumed.efunc(redshift) * h / found.hubble_parameter(redshift)
        across = h * found.comoving_radial_distance(redshift) / assumed.comoving_distance(redshift).value
        scale, result["geometry"] = (along * across**2) ** (1 / 3), {}
        result["parameters"] = {"anisotropy": {"value": np.log(along / across) / 3, "error": 0.003}}
    power = np.vectorize(found.get_matter_power_interpolator(False, "delta_nonu", "delta_nonu").P)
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


def evaluated(run, result, theory, code="camb", **options):
    """ln L of one theory, with Planck's values but for `theory`."""
    (run / "changed.json").write_text(json.dumps(result))
    names = {"camb": ("ombh2", "omch2", "As", "ns"), "classy": ("omega_b", "omega_cdm", "A_s", "n_s")}[code]
    params = dict(zip(names, (0.0223, 0.1188, 2.1e-9, 0.9667), strict=True)) | {"H0": 67.74}
    likelihood = {"unevolve.cobaya.Bandpowers": {"run": str(run / "changed.json"), **options}}
    extra = {"mnu": 0, "dark_energy_model": "ppf"} | theory if code == "camb" else theory
    info = {"theory": {code: {"extra_args": extra, "path": "global"}}, "likelihood": likelihood}
    return cobaya.get_model(info | {"params": params}).loglikes([])[0][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "theory"),
    [
        ("camb", {"mnu": 0.3, "num_massive_neutrinos": 3}),
        ("classy", {"N_ncdm": 1, "deg_ncdm": 3, "m_ncdm": 0.1, "N_ur": 0.00441}),
    ],
)
def test_the_bandpowers_are_compared_with_the_cold_matter(run, code, theory):
    pytest.importorskip(code)
    result = with_truth(run, 0.5, 0.1188, neutrinos=0.3)
    assert evaluated(run, result, theory, code) > -0.3
    assert evaluated(run, result, theory, code, matter="total") < -10


@pytest.mark.parametrize(
    ("theory", "warning"),
    [
        ({}, None),
        ({"w": -0.5}, "growth rate"),
        ({"omk": 0.1}, "curved"),
        pytest.param({"w": -0.2}, "distances are", marks=pytest.mark.slow),
        pytest.param({"mnu": 1.2, "num_massive_neutrinos": 3}, "across the bins", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
@pytest.mark.long
def test_a_theory_that_the_mocks_do_not_stand_for_draws_a_warning(run, monkeypatch, theory, warning):
    from unevolve.cobaya import Bandpowers

    result, said = with_truth(run, 0.6, 0.1188, survey=True), []
    result["provenance"]["config"]["model"]["redshift_space"] = True
    monkeypatch.setattr(Bandpowers, "_warn", lambda _, cause, sentence: said.append(sentence))
    assert np.isfinite(evaluated(run, result, theory))
    assert any(warning in sentence for sentence in said) if warning else not said


def test_a_far_spectrum_and_untrusted_bins_draw_one_warning_each(run, recwarn):
    result = json.loads((run / "run" / "result.json").read_text())
    likelihood, power = BandpowerLikelihood(result), Cosmology().power(REDSHIFT)
    likelihood.log_likelihood(power)
    assert not recwarn
    for _ in range(2):
        likelihood.log_likelihood(power.scaled(3.0))
    BandpowerLikelihood(result | {"amplitude": {"free": True}}).log_likelihood(power.scaled(3.0))
    BandpowerLikelihood(result | {"k_trusted": 0.09}, k_max=0.09).log_likelihood(power)
    BandpowerLikelihood(result | {"k_trusted": 0.09}).log_likelihood(power)
    assert [each.category for each in recwarn] == [ExtrapolationWarning] * 2
    assert "times the fiducial" in str(recwarn[0].message) and "trusts" in str(recwarn[1].message)
