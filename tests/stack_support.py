"""A small analysis, for the tests that compare engines or go through nbodykit."""

import numpy as np

from unevolve.cosmology.nowiggle import eisenstein_hu
from unevolve.cosmology.power import PowerSpectrum


def common_folder(comm, tmp_path_factory):
    """A folder that all ranks know, with a table of linear power in it."""
    folder = comm.bcast(tmp_path_factory.mktemp("stack") if comm.rank == 0 else None)
    if comm.rank == 0:
        k = np.geomspace(1e-4, 50, 200)
        shape = PowerSpectrum(k, k * eisenstein_hu(k, 0.3, 0.05, 0.7) ** 2)
        np.savetxt(folder / "power.txt", np.column_stack([k, shape.power * (0.8 / shape.sigma8()) ** 2]))
    comm.Barrier()
    return folder


def small_settings(folder, **sections):
    settings = {
        "box": {"size": [140.0, 120.0, 110.0], "mesh": [10, 9, 8]},
        "cosmology": {"power": str(folder / "power.txt")},
        "model": {"smoothing": 12.0},
        "truth": {"steps": 2},
        "data": {"noise_power": 300.0},
        "bins": {"width": 0.08, "k_max": 0.16},
        "estimator": {"mocks": 2},
        "run": {"precision": "double"},
    }
    return {name: settings.get(name, {}) | sections.get(name, {}) for name in settings | sections}
