"""Standard reconstruction, against linear theory and against pyrecon."""

import numpy as np
import pytest

from support import gather, make_mesh, scatter
from unevolve.mesh.paint.points import paint_points
from unevolve.shifts.displacement import Displacement, LineOfSight
from unevolve.shifts.standard import smoothed_contrast, standard_displacement

pytestmark = pytest.mark.mpi
SIZE, SHAPE = np.array([120.0, 100.0, 90.0]), (12, 10, 10)
NODES = np.moveaxis(np.indices(SHAPE), 0, -1) * SIZE / SHAPE
SLANT = np.array([2.0, -1.0, 2.0]) / 3


@pytest.mark.parametrize("sight", [LineOfSight(tuple(SLANT)), LineOfSight(None, tuple(1e9 * SLANT))])
def test_a_wave_with_kaisers_factor_gives_zeldovichs_displacement(comm, engine, sight):
    mesh = make_mesh(comm, SHAPE, engine=engine)
    k = 2 * np.pi * np.array([1, 2, 1]) / SIZE
    mu = k @ SLANT / np.linalg.norm(k)
    contrast = (2.0 + 0.8 * mu**2) * np.cos(NODES @ k)
    found = standard_displacement(mesh, scatter(mesh, contrast), sight, 2.0, 0.8, iterations=8)

    points = NODES.reshape(-1, 3)[::-1][comm.rank :: comm.size]  # most belong to other ranks
    psi = -np.outer(np.sin(points @ k), k / (k @ k))
    np.testing.assert_allclose(found.at(points, rsd=False), psi, atol=1e-5)
    np.testing.assert_allclose(found.at(points), psi + 0.8 * np.outer(psi @ SLANT, SLANT), atol=1e-5)


def test_a_density_is_shifted_as_points_on_its_nodes_are(comm):
    mesh, rng = make_mesh(comm, SHAPE), np.random.default_rng(1)
    psi = [scatter(mesh, each) for each in 4 * rng.normal(size=(3, *SHAPE))]
    displacement = Displacement(mesh, psi, LineOfSight(None, (30.0, -50.0, 10.0)), 0.7)
    density = rng.random(SHAPE)
    found = displacement.shifted_density(mesh, scatter(mesh, density))

    points, weights = (each[comm.rank :: comm.size] for each in (NODES.reshape(-1, 3), density.ravel()))
    expected = paint_points(mesh, points - displacement.at(points), weights)
    np.testing.assert_allclose(gather(mesh, found), gather(mesh, expected), atol=1e-9)


@pytest.mark.parametrize("los", ["z", None])
def test_the_shifts_are_pyrecons(comm, los):
    pyrecon = pytest.importorskip("pyrecon", reason="needs cosmodesi/pyrecon")
    rng, origin = np.random.default_rng(2), np.array([80.0, -50.0, -20.0])
    galaxies, randoms = (rng.beta(3, 3, (count, 3)) * SIZE for count in (500, 5000))
    theirs = pyrecon.IterativeFFTReconstruction(
        f=0.8, bias=2.0, los=los, nmesh=SHAPE, boxsize=SIZE, boxcenter=origin + SIZE / 2, wrap=True
    )
    theirs.assign_data(galaxies + origin)
    theirs.assign_randoms(randoms + origin)
    theirs.set_density_contrast(smoothing_radius=15.0)
    theirs.run()

    mesh, mine = make_mesh(comm, SHAPE), slice(comm.rank, None, comm.size)
    counts, selection = (paint_points(mesh, each[mine]) for each in (galaxies, randoms))
    sight = LineOfSight((0.0, 0.0, 1.0) if los else None, tuple(origin))
    ours = standard_displacement(mesh, smoothed_contrast(mesh, counts, selection, 15.0), sight, 2.0, 0.8)
    expected = theirs.read_shifts(galaxies + origin)[mine]
    assert np.std(ours.at(galaxies[mine]) - expected) < 0.01 * np.std(expected)
