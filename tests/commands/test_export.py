"""A run's fields and bandpowers, opened by the libraries that they are written for."""

import json

import h5py
import numpy as np
import pytest
from astropy.io import fits

import unevolve
from stack_support import common_folder, small_settings
from tiny import without_figures
from unevolve.commands.export import export
from unevolve.errors import InputError
from unevolve.parallel import on_root

VOLUME = np.random.default_rng(0).normal(0, 0.3, (10, 9, 8))
MAP = np.random.default_rng(1).normal(0, 0.3, (10, 8))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the run `a`, of a measured mesh and a measured map."""
    from mpi4py.MPI import COMM_WORLD

    folder = common_folder(COMM_WORLD, tmp_path_factory)
    on_root(COMM_WORLD, lambda: np.savez(folder / "data.npz", volume=VOLUME, map=MAP))
    on_root(COMM_WORLD, lambda: np.savetxt(folder / "kernel.txt", [[0, 0.01], [120, 0.01]]))
    tracer = {"field": str(folder / "data.npz"), "noise_variance": 0.09}
    settings = small_settings(
        folder,
        model={"dynamics": "linear", "line_of_sight": "y"},
        truth={"solver": "model"},
        tracers={"halos": tracer, "lens": tracer | {"kernel": str(folder / "kernel.txt")}},
    )
    with without_figures():
        unevolve.run(settings | {"data": {}}, folder / "a")
    return folder


@pytest.mark.mpi
def test_fields_come_back_in_each_format(comm, folder):
    def exported(field, name):
        export(folder / "a", field, folder / name, comm)
        return folder / name

    np.testing.assert_array_equal(np.load(exported("data.halos", "halos.npy")), VOLUME)
    np.testing.assert_array_equal(fits.getdata(exported("data.lens", "lens.fits")), MAP)
    with h5py.File(exported("linear_map", "linear.h5"), locking=False) as file:
        linear = file["Field"][...]
        assert file["Field"].attrs["BoxSize"].tolist() == [140, 120, 110]
    # The linear model is the smoothed linear field, and the map its integral.
    k = np.meshgrid(
        *(2 * np.pi * np.fft.fftfreq(n, s / n) for n, s in zip(linear.shape, [140, 120, 110], strict=True)),
        indexing="ij",
    )
    model = np.fft.ifftn(np.fft.fftn(linear) * np.exp(-np.sum(np.square(k), axis=0) * 12**2 / 2)).real
    np.testing.assert_allclose(np.load(exported("model_map.halos", "model.npy")), model, atol=1e-10)
    np.testing.assert_allclose(
        np.load(exported("model_map.lens", "map.npy")), 1.2 * model.mean(axis=1), atol=1e-10
    )
    assert model.std() > 0.01


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("field", "name", "message"),
    [
        ("linear_truth", "b.npy", "come from a file"),
        ("data", "b.npy", "did you mean 'data.(halos|lens)'"),
        ("bandpowers", "b.npy", "as .json"),
        ("linear_map", "b.txt", "is written as"),
        ("bandpowers", "a/result.json", "belongs to the run"),
        ("linear_map", "a", "left alone"),
    ],
)
def test_bad_requests_write_nothing(comm, folder, field, name, message):
    before = on_root(comm, lambda: sorted(folder.rglob("*")))
    with pytest.raises(InputError, match=message):
        export(folder / "a", field, folder / name, comm)
    assert on_root(comm, lambda: sorted(folder.rglob("*"))) == before


@pytest.mark.stack
def test_nbodykit_reads_the_bandpowers(comm, folder):
    from nbodykit.binned_statistic import BinnedStatistic

    export(folder / "a", "bandpowers", folder / "power.json", comm)
    theirs = BinnedStatistic.from_json(str(folder / "power.json"))
    result = json.loads((folder / "a" / "result.json").read_text())
    for name in ("k", "power", "error", "fiducial", "modes"):
        assert theirs[name].tolist() == result[name]
    assert theirs.edges["k"].tolist() == result["k_edges"]
    assert theirs.attrs["covariance"].tolist() == result["covariance"]
    assert theirs[1:]["power"].tolist() == result["power"][1:]
