"""The displacement of a linear field takes its own particles back to where they began."""

import numpy as np
import pytest

from support import make_mesh, scatter
from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import Epoch
from unevolve.shifts.displacement import LineOfSight
from unevolve.shifts.fitted import fitted_displacement

SIZE, SHAPE = np.array([120.0, 100.0, 90.0]), (48, 40, 36)


@pytest.mark.mpi
@pytest.mark.parametrize("origin", [None, (300.0, 200.0, 400.0)])
def test_particles_go_back_to_their_initial_positions(comm, engine, origin):
    mesh, k = make_mesh(comm, SHAPE, engine=engine), 2 * np.pi / SIZE
    nodes = np.moveaxis(np.indices(SHAPE), 0, -1) * SIZE / SHAPE
    linear = mesh.r2c(scatter(mesh, 0.25 * np.cos(nodes @ k)))
    sight = LineOfSight(None, origin) if origin else LineOfSight((0.0, 0.0, 1.0))
    found = fitted_displacement(mesh, linear, Epoch(Cosmology(), 0.6), sight, 0.8)

    start = np.random.default_rng(comm.rank).uniform(0.2, 0.8, (200, 3)) * SIZE
    psi = -0.25 * np.outer(np.sin(start @ k), k / (k @ k))
    unit = start + psi + origin if origin else np.array([[0.0, 0.0, 1.0]])
    unit = unit / np.linalg.norm(unit, axis=1, keepdims=True)
    seen = start + psi + 0.8 * np.sum(psi * unit, axis=1, keepdims=True) * unit
    assert np.std(seen - found.at(seen) - start) < 0.03 * np.std(seen - start)
    assert np.std(found.at(seen, rsd=False) - psi) < 0.03 * np.std(psi)
