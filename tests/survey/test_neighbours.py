"""Neighbour weights, against a sum over all pairs."""

import numpy as np
import pytest

from support import scatter
from unevolve.cosmology.model import Cosmology
from unevolve.forward.cone import Cone
from unevolve.forward.geometry import LightCone, Periodic
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.survey.neighbours import neighbours, weighted_by_neighbours

pytestmark = pytest.mark.mpi
SIZE, ORIGIN = np.array([120.0, 60.0, 50.0]), (200.0, -30.0, 100.0)


@pytest.fixture
def mesh(comm):
    return create_mesh(Box(tuple(SIZE), (12, 6, 6)), comm, "slab", "double", "tuned")


@pytest.mark.parametrize(
    "geometry",
    [
        Periodic(1.0, True, 0),
        Periodic(1.0, False, 2),
        LightCone(1.0, True, Cone(ORIGIN, Cosmology(), 1.0, 400.0)),
    ],
)
def test_neighbours_are_counted_across_ranks_and_faces(comm, mesh, geometry):
    rng = np.random.default_rng(0)
    points = (rng.random((40, 1, 3)) * SIZE + rng.normal(size=(40, 8, 3)) * [6, 1, 1]).reshape(-1, 3)
    rows, found = neighbours(mesh, geometry, np.c_[points, np.arange(len(points))][comm.rank :: comm.size])

    offset = (points - points[:, None] + SIZE / 2) % SIZE - SIZE / 2
    sight = np.eye(3)[[geometry.axis]] if isinstance(geometry, Periodic) else points % SIZE + ORIGIN
    along = np.sum(offset * (sight / np.linalg.norm(sight, axis=1, keepdims=True))[:, None], -1)
    width, squares = 7.0 if geometry.redshift_space else 1.0, np.sum(offset**2, -1)
    pairs = np.exp(-(squares - along**2 + (along / width) ** 2) / 2) * (squares < (2.5 * width) ** 2)
    np.testing.assert_allclose(found, pairs.sum(1)[rows[:, 3].astype(int)] - 1, atol=1e-9)
    assert comm.allreduce(len(rows)) == len(points)


def test_the_weights_leave_the_mean_density_as_the_selection_has_it(comm, mesh):
    def selection(x):
        return 1 + 0.8 * np.cos(2 * np.pi * x / SIZE[0])

    rng = np.random.default_rng(1)
    points = rng.random((6000, 3)) * SIZE
    points = points[rng.random(len(points)) < selection(points[:, 0]) / 1.8]
    field = scatter(mesh, np.broadcast_to(selection(10.0 * np.arange(12))[:, None, None], mesh.box.shape))
    own, geometry = points[comm.rank :: comm.size], Periodic(1.0, True, 2)

    def sparse_over_dense(known):
        positions, weights = weighted_by_neighbours(mesh, geometry, own, None, 0.5, known)
        sparse = (selection(positions[:, 0]) < 1).astype(int)
        means = comm.allreduce(np.bincount(sparse, weights, 2)) / comm.allreduce(np.bincount(sparse, None, 2))
        return means[1] / means[0]

    assert sparse_over_dense(None) > 1.1
    assert sparse_over_dense(field) == pytest.approx(1, abs=0.015)
