"""Random fields, spectra and catalogues on the mesh, against numpy."""

import os
import platform
from pathlib import Path

import numpy as np
import pytest

from support import gather, make_mesh, scatter
from unevolve.errors import InputError
from unevolve.mesh import memory
from unevolve.mesh.algebra import combine, dot
from unevolve.mesh.bins import occupied_edges
from unevolve.mesh.box import Box
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.random import white_cells, white_modes
from unevolve.mesh.spectra import Binning

shapes = pytest.mark.parametrize("shape", [(12, 9, 10), (3, 8, 7)])


@pytest.mark.mpi
@shapes
@pytest.mark.parametrize("fixed", [False, True])
def test_white_modes_are_those_of_a_real_field(comm, engine, shape, fixed):
    mesh = make_mesh(comm, shape, engine=engine)
    modes = gather(mesh, white_modes(mesh, [1], fixed))
    assert np.fft.rfftn(np.fft.irfftn(modes, shape, (0, 1, 2))) == pytest.approx(modes)
    assert not fixed or np.abs(modes) == pytest.approx(1)


def test_white_fields_are_gaussian_and_seeds_are_independent(comm):
    mesh = make_mesh(comm, (32, 32, 32))
    fields = [white_cells(mesh, seed) for seed in ([1], [2], [1, 0])]
    fields += [mesh.c2r(white_modes(mesh, seed)) / 32**1.5 for seed in ([1], [2**40])]
    samples = np.array([gather(mesh, field).ravel() for field in fields])
    assert np.cov(samples) == pytest.approx(np.eye(5), abs=0.03)
    assert np.mean(samples**4, axis=1) == pytest.approx(3, abs=0.2)


@pytest.mark.mpi
def test_a_finer_mesh_has_the_same_long_waves(comm):
    coarse, fine = (
        gather(m, white_modes(m, [4])) for m in (make_mesh(comm, (6,) * 3), make_mesh(comm, (9,) * 3))
    )
    common = np.ix_([0, 1, 2, -2, -1], [0, 1, 2, -2, -1], [0, 1, 2])
    assert (coarse[common] == fine[common]).all()


@pytest.mark.mpi
@shapes
def test_spectra_and_products(comm, engine, shape):
    mesh, edges = make_mesh(comm, shape, engine=engine), np.array([0, 0.11, 0.2, 0.25])
    a, b = np.random.default_rng(0).standard_normal((2, *shape))
    axes = [2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(shape, mesh.box.cell_size, strict=True)]
    k = np.sqrt(sum(ki**2 for ki in np.meshgrid(*axes, indexing="ij"))).ravel()[1:]
    cross = (np.fft.fftn(a) * np.fft.fftn(b).conj()).real.ravel()[1:] * mesh.box.volume / a.size**2
    counts, sums = (np.histogram(k, [*edges, np.inf], weights=weights)[0] for weights in (None, cross))
    binning, modes = Binning(mesh, edges), [mesh.r2c(scatter(mesh, field)) for field in (a, b)]
    assert binning.modes.tolist() == counts.tolist()
    assert binning.power(*modes) == pytest.approx(sums / counts)
    assert dot(mesh, *modes) == pytest.approx(np.mean(a * b))


@pytest.mark.mpi
def test_points_from_any_rank_are_painted_where_they_lie(comm, engine):
    mesh, rng = make_mesh(comm, engine=engine), np.random.default_rng(2)
    positions, weights = rng.uniform(-200, 200, (50, 3)), rng.random(50)
    cells, expected = positions / mesh.box.cell_size, np.zeros(mesh.box.shape)
    for corner in np.ndindex(2, 2, 2):
        node = np.floor(cells) + corner
        np.add.at(
            expected,
            tuple((node % mesh.box.shape).astype(int).T),
            weights * np.prod(1 - abs(cells - node), 1),
        )
    mine = np.s_[comm.rank :: comm.size]
    assert gather(mesh, paint_points(mesh, positions[mine], weights[mine])) == pytest.approx(expected)


def test_empty_bins_are_merged_or_dropped():
    box = Box((100.0,) * 3, (2, 2, 2))  # |k| is 0.063, 0.089 or 0.109
    assert occupied_edges(box, 0.02, 0.4) == pytest.approx([0, 0.08, 0.1, 0.12])
    with pytest.raises(InputError, match=r"raise bins\.k_max"):
        occupied_edges(box, 0.02, 0.04)


def test_a_pooled_buffer_is_reused_only_once_its_last_view_is_gone():
    memory.release()
    first = memory.zeros((64, 64, 64), np.float32)
    address, view = first.ctypes.data, first[3:].T
    del first
    second = combine([(1.0, memory.zeros((64, 64, 64), np.float32))])
    assert not np.shares_memory(second, view)
    del view
    assert memory.empty((64, 64, 64), np.float32).ctypes.data == address


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc's malloc")
def test_freed_pages_are_kept_for_the_next_array_and_returned_at_the_end():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE")

    size = 100 << 20  # malloc would map one so large afresh
    with memory.keeping_pages():
        array = np.ones(size, np.uint8)
        holding = resident()
        del array
        assert resident() > holding - size / 2
    assert resident() < holding - size / 2
