"""The estimator's options, through the real stages of a linear model, whose answers have a closed form."""

import numpy as np
import pytest

import unevolve
from score_models import K_TABLE, smooth_power
from tiny import without_figures
from unevolve.store.rundir import RunDirectory

SIZE, MESH, NOISE = 400.0, 16, 3000.0


@pytest.fixture(scope="module")
def analyse(tmp_path_factory):
    folder = tmp_path_factory.mktemp("linear")
    np.savetxt(folder / "power.txt", np.c_[K_TABLE, smooth_power(K_TABLE)])
    config = {
        "box": {"size": SIZE, "mesh": MESH},
        "cosmology": {"power": str(folder / "power.txt")},
        "fiducial": {"power": "same"},
        "model": {"dynamics": "linear", "smoothing": 0.0},
        "truth": {"solver": "model"},
        "data": {"noise_power": NOISE},
        "bins": {"width": 0.02, "k_max": 0.12},
    }

    def run(*settings):
        with without_figures():
            return unevolve.run(config, folder / "run", overrides=settings)

    run.directory = RunDirectory(folder / "run")
    return run


def wiener(result):
    """b and H, summed mode by mode."""
    k = np.sqrt(sum(np.meshgrid(*[(2 * np.pi * np.fft.fftfreq(MESH, SIZE / MESH)) ** 2] * 3))).ravel()[1:]
    share = 1 / (1 + NOISE / smooth_power(k))
    first, second = (np.histogram(k, result.k_edges, weights=share**n)[0] for n in (1, 2))
    return first / (2 * result.fiducial), second / (2 * result.fiducial**2)


@pytest.mark.parametrize(
    "settings",
    [
        [],
        ["estimator.row_mocks=3", "estimator.row_stride=2"],
        ["estimator.response=diagonal", "estimator.mocks=64"],
        ["estimator.response=cross_correlation", "estimator.mocks=64"],
        ["estimator.mock_kind=fixed"],
    ],
    ids=" ".join,
)
def test_every_route_gives_the_wiener_filters_bias_response_and_errors(analyse, settings):
    result = analyse(*settings)
    bias, response = wiener(result)
    assert (np.abs(result.noise_bias - bias) < 4 * result.monte_carlo_error * response).all()
    filled = result.modes > 100
    assert np.diag(result.response)[filled] == pytest.approx(response[filled], rel=0.1)
    assert result.error[filled] == pytest.approx(response[filled] ** -0.5, rel=0.15)


def test_another_window_only_assembles_again(analyse):
    analyse()
    before = set(analyse.directory.present())
    result = analyse("estimator.window=decorrelated")
    assert sorted(name.split("-")[0] for name in set(analyse.directory.present()) - before) == [
        "assemble",
        "report",
    ]
    assert (
        np.abs(result.covariance / np.outer(result.error, result.error) - np.eye(len(result.k))).max() < 1e-8
    )
    assert np.loadtxt(analyse.directory.path / "bandpowers.txt")[:, 1] == pytest.approx(result.power)
    assert result.provenance["config"]["estimator"]["window"] == "decorrelated"


def test_iteration_brings_a_low_fiducial_up_to_the_truth(analyse):
    truth, low = analyse().fiducial, analyse("fiducial.amplitude=0.6")
    assert any("estimator.iterations" in warning for warning in low.warnings)
    iterated = analyse("fiducial.amplitude=0.6", "estimator.iterations=1")
    assert iterated.fiducial == pytest.approx(truth, rel=0.12)
    assert iterated.warnings == []
