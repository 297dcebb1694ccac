"""δ from few randoms in a cell."""

import numpy as np
import pytest

from support import gather
from unevolve.config import config_from_dict
from unevolve.survey.measure import measure
from unevolve.workflow.analysis import Analysis


@pytest.mark.mpi
def test_smoothed_randoms_leave_no_holes_no_mean_and_no_edge(comm, tmp_path):
    folder, rng = comm.bcast(tmp_path), np.random.default_rng(0)
    if comm.rank == 0:
        for name, count in (("galaxies", 40000), ("randoms", 8000)):
            np.save(folder / f"{name}.npy", rng.uniform([0, 0, 45], [200, 200, 155], (count, 3)))
    comm.barrier()

    def delta(*overrides):
        data = {"catalog": "galaxies.npy", "randoms": "randoms.npy", "noise_power": 0.0}
        model = {"likelihood": "poisson", "smoothing": 0.0}
        config = config_from_dict(
            {"box": {"size": 200.0, "mesh": 20}, "data": data, "model": model}, folder, overrides
        )
        (probe,) = Analysis(config, comm).scene.probes
        field, _ = measure(probe, probe.source, (0,))
        return gather(probe.mesh, field), gather(probe.mesh, probe.selection)

    assert delta()[0][:, :, 6:15].mean() > 0.1
    field, selection = delta("data.randoms_smoothing=10")
    assert (selection[:, :, 5:16] > 0).all()
    # Smoothing alone would leave −0.5 outside the edge, and 0.3 inside it. A plane has a noise of 0.04.
    assert np.abs(field.mean(axis=(0, 1))).max() < 0.15 and abs(field[:, :, 6:15].mean()) < 0.04
