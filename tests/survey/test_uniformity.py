"""A box whose mean density varies along an axis is told from one that is only clustered."""

import numpy as np
import pytest

from problems import measured
from stack_support import common_folder
from unevolve.commands.inspect import config_for_files
from unevolve.config import config_from_dict
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.parallel import on_root
from unevolve.survey.audit.uniformity import find_gradient
from unevolve.workflow.analysis import Analysis


@pytest.mark.parametrize("size", [(40, 40, 40), (200, 200, 200), (2000, 2000, 2000), (60, 60, 1000)])
def test_clustering_is_not_taken_for_a_gradient(size):
    """Lognormal fields with a strong Kaiser effect."""
    rng, axes = np.random.default_rng(0), [2 * np.pi * np.fft.fftfreq(16, side / 16) for side in size]
    vectors = np.meshgrid(*axes, indexing="ij")
    k = np.linalg.norm(vectors, axis=0)
    kaiser = 1 + 0.8 * (vectors[2] / np.maximum(k, 1e-9)) ** 2
    spread = kaiser * np.sqrt(Cosmology().rough_power()(k) * np.exp(-((4 * k) ** 2)) * 16**3 / np.prod(size))
    for _ in range(40):
        density = np.exp(np.fft.ifftn(np.fft.fftn(rng.normal(size=k.shape)) * spread).real)
        assert find_gradient(density, np.ones_like(density), size) is None


@pytest.mark.mpi
def test_a_gradient_is_refused_until_randoms_have_it(comm, tmp_path_factory):
    folder, rng = common_folder(comm, tmp_path_factory), np.random.default_rng(1)

    def write():
        for name, count in {"data": 60_000, "randoms": 300_000}.items():
            points = rng.random((count, 3))
            np.save(folder / f"{name}.npy", 300 * points[rng.random(count) < 0.5 + points[:, 1] / 2])

    on_root(comm, write)
    tables = {"box": {"size": 300.0, "mesh": 18}, "data": {"catalog": "data.npy", "shot_noise": True}}
    with pytest.raises(InputError, match=r"not uniform along y.*set data.randoms"):
        measured(Analysis(config_from_dict(tables, folder), comm))
    assert not measured(Analysis(config_from_dict(tables, folder, ["data.randoms=randoms.npy"]), comm))[1]


@pytest.mark.parametrize(("name", "warned"), [("cmass", True), ("galaxies", False)])
def test_init_names_the_n_of_z_of_a_mock_of_boss(outside_data, name, warned):
    text = config_for_files([str(outside_data / name / "galaxies.npy")], [])
    assert ("not uniform along z" in text) == warned
