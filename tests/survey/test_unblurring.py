"""A survey's standard statistics are those of its counts, whatever the fit's smoothing."""

import numpy as np
import pytest

from problems import POWER, analysis_of
from stack_support import common_folder
from unevolve.mesh.algebra import product
from unevolve.mesh.fourier import radial
from unevolve.mesh.spectra import Binning
from unevolve.mocks.shot_noise import gaussian_noise
from unevolve.parallel import on_root
from unevolve.survey.measure import from_counts


@pytest.mark.mpi
def test_the_edge_puts_no_long_waves_into_the_short_ones(comm, tmp_path_factory):
    folder = common_folder(comm, tmp_path_factory)

    def write():
        np.savetxt(folder / "patch.txt", [(ra % 360, dec) for ra in range(-5, 5) for dec in range(1, 11)])
        np.savetxt(folder / "falling.txt", [[0.47, 3e-4], [0.55, 1e-4]])

    on_root(comm, write)
    keys = [
        "box.origin=[1150, -200, -50]",
        "data.mask=patch.txt",
        "data.nz=falling.txt",
        "data.noise_power=0",
    ]
    keys += ["data.number_density=2e-4", "model.smoothing=18", "model.error_power=1000"]
    analysis = analysis_of(comm, *keys, folder=folder, shape=(20,) * 3, size=(400.0,) * 3)
    mesh, (probe,) = analysis.mesh, analysis.scene.probes
    counts = probe.selection * (1 + gaussian_noise(mesh, (0,), radial(mesh, POWER)))
    wanted = mesh.r2c(
        probe.contrast_of_counts(counts) * probe.taper() / np.where(probe.seen, probe.selection, 1)
    )
    data, bins = mesh.r2c(from_counts(probe, counts, (0,))), Binning(mesh, np.array([0, 0.04, 0.08, 0.105]))

    def correlation(found):
        return (bins.power(found, wanted) / np.sqrt(bins.power(found) * bins.power(wanted)))[:3]

    divided = product(data, radial(mesh, lambda k: np.exp((18 * k) ** 2 / 2)))
    assert correlation(probe.unsmoothed(data)).min() > 0.99 > 0.85 > correlation(divided)[2]
    assert bins.power(probe.unsmoothed(data))[:3] == pytest.approx(bins.power(wanted)[:3], rel=0.2)
