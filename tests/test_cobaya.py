"""The example in configs/, run by cobaya and CAMB on a simulated run, and its chain opened in getdist."""

from pathlib import Path

import numpy as np
import pytest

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
