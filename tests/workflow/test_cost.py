"""The cost model against the engines' own counts, and the engines' indices on the largest meshes."""

from types import SimpleNamespace

import numpy as np
import pytest

from unevolve.commands.bench import bench_config, problem
from unevolve.errors import UnevolveError
from unevolve.mesh import traffic
from unevolve.mesh.box import split
from unevolve.mesh.fft.pencil_transpose import PlaneTranspose
from unevolve.mesh.fft.transpose import Transpose
from unevolve.mesh.paint.ghosts import Patch
from unevolve.workflow import machine, work
from unevolve.workflow.analysis import Analysis

UNALLOCATED = np.broadcast_to(np.float32(0), 2**40)
GALAXIES = ["model.likelihood=poisson", "model.smoothing=0", "data.number_density=1e-3", "data.noise_power=0"]
MODELS = {
    "zeldovich": ["model.dynamics=zeldovich"],
    "2lpt": [],
    "pm": ["model.dynamics=pm", "model.steps=1"],
    "galaxies": [*GALAXIES, "model.redshift_space=true", "parameters.bias=2"],
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", MODELS)
def test_the_model_has_the_traffic_of_a_gradient(comm, engine, name):
    config = bench_config(48, [f"run.engine={engine}", *MODELS[name]])
    objective, point = problem(Analysis(config, comm))
    before = np.array([traffic.sent.bytes, traffic.sent.messages])
    objective(point)
    counted = comm.allreduce(np.array([traffic.sent.bytes, traffic.sent.messages]) - before) / comm.size
    assert machine.traffic(config, work.gradient_work(config), comm.size) == pytest.approx(counted, rel=0.25)


class Recorder:
    """Stands in for one rank of many, and keeps the largest count or offset that it is asked to send."""

    def __init__(self, size):
        self.size, self.rank, self.largest = size, size - 1, 0

    def Alltoallv(self, *sides):
        for _, (counts, offsets), kind in sides:
            self.largest = max(self.largest, (counts + offsets).max(), kind.size)


@pytest.mark.parametrize("side", [1024, 2048, 4096])
@pytest.mark.parametrize("ranks", [2, 32, 1000])
def test_no_count_of_a_transpose_overflows_32_bits(side, ranks):
    """A force mesh for 2048³ particles has 4096³ cells, which is 2³⁶."""
    comm, edges, row = Recorder(ranks), split(side, ranks), side + 2
    first = Transpose(comm, edges, edges, row)
    first.exchange(UNALLOCATED, to_y_planes=True)
    PlaneTranspose(comm, side // 2, edges, split(row // 2, ranks)).exchange(UNALLOCATED, to_rows=True)
    assert 0 < comm.largest < 2**31
    last = first.x_planes.first + first.x_planes.stride * (np.diff(edges)[-1] - 1)
    assert last.dtype == np.int64
    assert last.max() + row >= np.diff(edges)[-1] * side * row


def test_a_patch_too_large_for_its_32_bit_index_is_refused():
    with pytest.raises(UnevolveError, match="use more ranks"):
        Patch(SimpleNamespace(box=SimpleNamespace(shape=(2048,) * 3)), [None, None], 3)
