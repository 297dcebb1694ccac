import io
import json

import numpy as np
import pytest

from score_models import CoupledBins, bandpower_table, smooth_power, wiggly_power

WINDOWS = ["deconvolved", "minimum_variance", "decorrelated"]


def arrays(result, *names):
    return [np.array(result[name], float) for name in names]


@pytest.fixture(scope="module")
def model():
    return CoupledBins(coupling=0.15, correlation=0.1, excess=1.3)


@pytest.mark.parametrize("kind", WINDOWS)
def test_the_estimate_is_the_windowed_truth_whatever_lies_above_k_max(model, kind):
    truth = model.average(wiggly_power)
    truth[-1] *= 2
    result, _ = model.noiseless(truth, f"estimator.window={kind}")
    fiducial, window, power = arrays(result, "fiducial", "window", "power")
    assert power == pytest.approx(fiducial + window @ (truth[:-1] - fiducial), rel=1e-9)
    assert window.sum(1)[~np.array(result["window_fallback"])] == pytest.approx(1)
    assert json.loads(json.dumps(result, allow_nan=False)) == result


def test_each_window_has_its_defining_property_and_the_same_information(model):
    found = [
        arrays(model.noiseless(model.layout.fiducial, f"estimator.window={kind}")[0], "window", "covariance")
        for kind in WINDOWS
    ]
    (identity, wide), (rows, narrow), (_, diagonal) = found
    assert np.array_equal(identity, np.eye(20))
    # Marginalising the catch-all changes only the bins that it is coupled to.
    assert rows[:18] == pytest.approx((model.response / model.response.sum(1)[:, None])[:18, :20], abs=1e-9)
    assert not np.allclose(np.diag(narrow), np.diag(wide), rtol=0.01)
    assert diagonal / np.sqrt(np.outer(np.diag(diagonal), np.diag(diagonal))) == pytest.approx(
        np.eye(20), abs=1e-8
    )
    scale = np.outer(*[np.sqrt(np.diag(wide))] * 2)
    for window, covariance in found[1:]:
        assert window.T @ np.linalg.solve(covariance, window) * scale == pytest.approx(
            np.linalg.inv(wide) * scale, abs=1e-7
        )


def test_bins_without_information_are_named_when_they_inflate_the_errors_of_others():
    model = CoupledBins()
    fiducial = model.layout.fiducial
    model.response[17:, 17:] *= 1e-3
    alone, _ = model.noiseless(fiducial)
    assert alone["notes"] == []
    model.response[5, 18:] = 1e-3 * model.response[5, 5] * fiducial[5] / fiducial[18:]
    coupled, _ = model.noiseless(fiducial)
    (note,) = coupled["notes"]
    assert "k = 0.34" in note
    assert f"{coupled['error'][5] / alone['error'][5]:.1f} times" in note


def test_a_window_that_sums_to_nothing_is_scaled_by_its_peak():
    model = CoupledBins()
    model.response[15, 14] = -1.1 * model.response[15, 15]
    result, _ = model.noiseless(model.layout.fiducial, "estimator.window=minimum_variance")
    assert np.flatnonzero(result["window_fallback"]).tolist() == [15]
    assert result["window"][15][14:16] == pytest.approx([-1.1, 1])
    assert "peak at 1" in result["notes"][0]


def test_the_wiener_filters_errors_and_the_inverse_fisher_matrix_agree_with_the_closed_form():
    model = CoupledBins(catch_all=False)
    result, _ = model.noiseless(model.layout.fiducial, count=5000)
    exact = np.sqrt(model.layout.cosmic_variance) / model.wiener
    assert result["fisher_error"] == pytest.approx(exact, rel=1e-9)
    assert result["error"] == pytest.approx(exact, rel=0.03)
    assert result["warnings"] == []


def test_a_bin_without_signal_spoils_no_other():
    model = CoupledBins()
    for array in (model.bias, model.wiener, model.response, model.residual, model.residual.T):
        array[7] = 0
    result, _ = model.noiseless(model.layout.fiducial)
    relative = np.divide(result["error"], result["fiducial"])
    assert relative[7] > 1e4
    assert np.delete(relative, 7).max() < 1
    assert "say nothing" in result["warnings"][0]


class TestParameters:
    @staticmethod
    def model(information, noise=None):
        model = CoupledBins(coupling=0.1)
        theta = model.layout.bandpowers
        slopes = {"bias": 2 * theta, "bias2": theta * model.layout.k}
        return model.with_parameters(slopes, np.diag(information), np.diag(noise or information))

    def test_the_joint_covariance_is_the_sandwich_even_when_nearly_degenerate(self):
        model = self.model([3000.0, 100.0], [4500.0, 80.0])
        truth = np.append(model.average(wiggly_power), [1.1, 0.8])
        result, refit = model.noiseless(truth, count=4000)
        inverse = np.linalg.inv(model.response)
        exact = inverse @ model.covariance @ inverse.T
        scale = np.outer(*[np.sqrt(np.diag(exact))] * 2)
        assert np.array(result["joint"]["covariance"]) / scale == pytest.approx(exact / scale, abs=0.08)
        assert result["joint"]["labels"][-3:] == ["catch_all", "bias", "bias2"]
        assert result["joint"]["estimate"] == pytest.approx(truth)
        assert refit["values"] == pytest.approx({"bias": 1.1, "bias2": 0.8})

    @pytest.mark.parametrize("fixed", [False, True])
    def test_pulls_have_unit_variance_with_few_mocks(self, fixed):
        model, rng, pulls = self.model([3000.0, 100.0], [4500.0, 80.0]), np.random.default_rng(1), []
        settings = ['parameters.estimate=["bias"]', f"parameters.fix_bandpowers={str(fixed).lower()}"]
        for _ in range(40):
            joint = model.assemble(model.bias, model.draw(rng, 16), *settings)[0]["joint"]
            weights, bias, covariance = arrays(joint, "weights", "noise_bias", "covariance")
            free = slice(-2 * fixed, None)
            assert (
                np.linalg.eigvalsh(
                    covariance[free, free] / np.outer(*[np.diag(covariance)[free] ** 0.5] * 2)
                )[0]
                > 0
            )
            misses = (np.array([trial["scores"] for trial in model.draw(rng, 50)]) - bias) @ weights.T
            pulls.extend(misses[:, free] / np.sqrt(np.diag(covariance)[free]))
        assert np.std(pulls, 0) == pytest.approx(1, abs=0.12)

    def test_bias_is_degenerate_with_free_bandpowers_but_not_with_fixed_ones(self):
        model = self.model([0.0, 100.0])
        result, refit = model.noiseless(model.layout.fiducial)
        assert result["parameters"]["bias"] == {
            "value": None,
            "error": None,
            "fiducial": 1,
            "degenerate": True,
        }
        assert result["parameters"]["bias2"]["error"] == pytest.approx(0.1, rel=0.15)
        assert refit["values"]["bias"] == 1
        assert any("Degenerate, and so held at the fiducial: bias." in line for line in result["warnings"])

        settings = ['parameters.estimate=["bias"]', "parameters.fix_bandpowers=true"]
        result, refit = model.noiseless(model.layout.fiducial + 0.1 * np.eye(23)[21], *settings)
        assert result["parameters"]["bias"]["value"] == pytest.approx(1.1)
        assert (result["power"], result["error"], result["bao"]) == (result["fiducial"], [0] * 20, None)
        assert refit["factor"] == [1] * 20

    def test_a_parameter_without_effect_is_degenerate(self):
        model = CoupledBins().with_parameters({"bias2": np.zeros(21)}, 0, 0)
        result, _ = model.noiseless(model.layout.fiducial)
        assert result["parameters"]["bias2"]["degenerate"]
        assert np.isfinite(result["error"]).all()


def test_the_refit_follows_the_broadband_but_not_the_wiggles(model):
    result, refit = model.noiseless(model.average(lambda k: 1.25 * wiggly_power(k)))
    assert refit["factor"] == pytest.approx(np.full(20, 1.25), abs=0.015)
    assert "estimator.iterations" in result["warnings"][0]
    _, refit = model.noiseless(model.average(lambda k: smooth_power(k) * (k / 0.2) ** 0.1))
    assert refit["factor"][6:] == pytest.approx((model.layout.k[6:20] / 0.2) ** 0.1, abs=0.02)


@pytest.mark.parametrize(
    ("count", "settings", "changes", "said"),
    [
        (16, [], {"converged": False}, "fit to the data did not converge"),
        (16, [], {"chi2": 1.05e5}, "noise is larger than data.noise_power"),
        (16, [], {"chi2": 0.95e5}, "noise is smaller"),
        (16, [], {"chi2": 1.015e5}, None),
        (16, ["model.error_power=50"], {"chi2": 1.08e5}, "not quite like the data"),
        (1, [], {}, "estimator.mocks = 1"),
        (1, ["estimator.mock_kind=fixed"], {}, "covariance is analytic"),
        (16, ["estimator.response=diagonal"], {}, "ignores the coupling"),
        (16, ["estimator.mock_solver=model"], {}, "own approximate gravity"),
    ],
)
def test_warnings(model, count, settings, changes, said):
    result, _ = model.assemble(model.bias, model.draw(np.random.default_rng(1), count), *settings, **changes)
    assert [said in line for line in result["warnings"]] == [True] * bool(said)
    text = bandpower_table(result)
    assert text.isascii()
    assert ("# WARNING" in text) == bool(said)
    assert (
        pytest.approx(np.array(arrays(result, "k", "power", "error")))
        == np.loadtxt(io.StringIO(text))[:, :3].T
    )


def test_unconverged_mocks_and_rows_are_counted(model):
    mocks, rows = model.draw(np.random.default_rng(1), 16), model.rows()
    for meta in (mocks[3], *rows[:2]):
        meta["converged"] = False
    first, second = model.assemble(model.bias, mocks, rows=rows)[0]["warnings"]
    assert first.startswith("1 of 16 mocks")
    assert second.startswith("2 of 21 fits for the response matrix")


def test_merged_and_dropped_bins_are_noted(model):
    mocks = model.draw(np.random.default_rng(1), 16)
    dropped, merged = model.assemble(model.bias, mocks, "bins.width=0.01", "bins.k_max=0.43")[0]["notes"]
    assert "dropped (3 of them)" in dropped
    assert "merged with the next ones (20 of them)" in merged
