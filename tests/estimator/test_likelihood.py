import json

import numpy as np
import pytest
from scipy import stats

from score_models import CoupledBins, smooth_power, wiggly_power
from unevolve import load_result
from unevolve.errors import InputError
from unevolve.estimator.likelihood import BandpowerLikelihood


@pytest.fixture(scope="module")
def model():
    return CoupledBins(bins=40, coupling=0.15, correlation=0.1, side=750.0)


@pytest.mark.parametrize("window", ["deconvolved", "minimum_variance", "decorrelated"])
@pytest.mark.parametrize("k_max", [None, 0.2])
def test_gaussian_is_the_multivariate_normal_through_the_window(model, window, k_max):
    result, _ = model.noiseless(model.average(wiggly_power), f"estimator.window={window}")
    likelihood, used = BandpowerLikelihood(result, k_max=k_max), slice(20 if k_max else 40)
    power, error = np.array(result["power"]), np.array(result["error"])
    normal = stats.multivariate_normal(
        cov=(np.array(result["covariance"]) / np.outer(error, error))[used, used]
    )
    theory = 1.03 * model.average(smooth_power)[:40]
    miss = (result["fiducial"] + np.array(result["window"]) @ (theory - result["fiducial"]) - power) / error
    expected = normal.logpdf(miss[used]) - normal.logpdf(0 * miss[used])
    assert likelihood.log_likelihood(lambda k: 1.03 * smooth_power(k)) == pytest.approx(expected)
    assert likelihood.log_likelihood(wiggly_power) == pytest.approx(0, abs=1e-12)
    assert (np.diff(likelihood.k_needed) > 0).all()


def test_inverse_wishart_is_the_exact_likelihood_of_noisy_gaussian_modes():
    model = CoupledBins(catch_all=False)
    layout, truth = model.layout, model.average(wiggly_power) * np.linspace(1.5, 1, 20)
    result, _ = model.noiseless(truth)
    result["covariance"] = np.diag(layout.cosmic_variance / model.wiener**2)
    noise = layout.bandpowers * (1 / model.wiener - 1)

    def exact(theory):
        return stats.gamma.logpdf(
            truth + noise, layout.modes / 2, scale=2 * (theory + noise) / layout.modes
        ).sum()

    likelihood = BandpowerLikelihood(result, "inverse_wishart")
    for factor in (0.5, 1.1, 3):
        found = likelihood.log_likelihood(lambda k, factor=factor: factor * smooth_power(k))
        assert found == pytest.approx(exact(factor * layout.bandpowers) - exact(truth))
    assert likelihood.log_likelihood(lambda k: -smooth_power(k)) == -np.inf


def test_inverse_wishart_is_the_same_for_every_window_and_gaussian_for_many_modes(model):
    found = []
    for window in ("deconvolved", "minimum_variance", "decorrelated"):
        result, _ = model.noiseless(model.average(wiggly_power), f"estimator.window={window}")
        found.append(BandpowerLikelihood(result, "inverse_wishart").log_likelihood(smooth_power))
    assert found == pytest.approx([found[0]] * 3)
    assert found[0] == pytest.approx(BandpowerLikelihood(result).log_likelihood(smooth_power), rel=0.05)


def test_bad_arguments_are_refused(model):
    result, _ = model.noiseless(model.layout.fiducial)
    with pytest.raises(InputError, match="did you mean 'inverse_wishart'"):
        BandpowerLikelihood(result, "wishart")
    with pytest.raises(InputError, match="leaves no bandpower"):
        BandpowerLikelihood(result, k_max=1e-4)
    with pytest.raises(InputError, match="fix_bandpowers"):
        BandpowerLikelihood(result | {"window": np.zeros((40, 40))})
    assert BandpowerLikelihood(result).log_likelihood(lambda k: k * np.nan) == -np.inf


def test_a_loaded_result_gives_the_same_likelihood_as_its_file(tmp_path):
    model = CoupledBins(4)
    content = model.noiseless(model.layout.fiducial, count=20)[0]
    (tmp_path / "result.json").write_text(json.dumps(content))
    loaded, direct = (BandpowerLikelihood(each) for each in (load_result(tmp_path), content))
    assert loaded.log_likelihood(wiggly_power) == direct.log_likelihood(wiggly_power) < 0
    (tmp_path / "result.json").write_text(json.dumps({"format": 1, "parts": {}}))
    with pytest.raises(InputError, match="that of one part"):
        BandpowerLikelihood(load_result(tmp_path))
