"""The fastpm package as a truth solver, against the built-in solver and its own plain use."""

import numpy as np
import pytest

from support import gather, make_mesh
from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import Epoch
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.mesh.fourier import radial
from unevolve.mesh.random import white_modes

pytestmark = pytest.mark.stack


def fastpm(*settings):
    from unevolve.forward.gravity.fastpm import FastPMDynamics

    return FastPMDynamics(*settings)


def linear_field(mesh, rms=0.7):
    return white_modes(mesh, [3]) * radial(mesh, lambda k: (k > 0) * rms / np.sqrt(mesh.box.cells))


def motion_of(dynamics, mesh, linear, epoch):
    motion = dynamics(mesh, linear, epoch)[0]
    parts = motion.displacement + ([] if motion.velocity is None else [motion.velocity])
    assert all(part.dtype == mesh.dtype and part.flags.c_contiguous for part in parts)
    return np.array([gather(mesh, part) for part in parts])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("engine", "shape", "force_mesh", "precision", "epoch"),
    [
        ("slab", (9, 7, 5), (13, 15, 12), "double", Epoch(Cosmology(0.3), 0.5, axis=1)),
        ("slab", (2, 2, 6), (3, 4, 9), "double", Epoch(Cosmology(1.04), 1.0)),
        ("pmesh", (8, 8, 8), (16, 16, 16), "single", Epoch(Cosmology(0.05), 0.8, axis=2)),
    ],
)
def test_particles_move_as_in_the_built_in_solver(
    comm, engine, shape, force_mesh, precision, epoch, monkeypatch
):
    # The one difference of method: fastpm takes second-order growth to be 3/7 of D² at the output time.
    exact, background = Cosmology.growth2, epoch.cosmology
    ratio = 3 / 7 * background.growth(epoch.a) ** 2 / background.growth2(epoch.a)
    monkeypatch.setattr(Cosmology, "growth2", lambda self, a: ratio * exact(self, a))
    mesh = make_mesh(comm, shape, engine=engine, precision=precision)
    linear = linear_field(mesh)
    theirs = motion_of(fastpm(2, 0.1, force_mesh), mesh, linear, epoch)
    ours = motion_of(ParticleMesh(2, 0.1, force_mesh), mesh, linear, epoch)
    np.testing.assert_allclose(
        theirs, ours, rtol=0, atol=(1e-6 if precision == "double" else 2e-5) * np.abs(ours).max()
    )


def test_one_solver_follows_each_epoch(comm):
    mesh = make_mesh(comm, (8, 8, 8))
    linear, reused = linear_field(mesh), fastpm(2, 0.1, (16, 16, 16))
    epochs = [Epoch(Cosmology(0.3), 1.0), Epoch(Cosmology(0.4), 1.0), Epoch(Cosmology(0.4), 0.5)]
    results = [motion_of(reused, mesh, linear, epoch) for epoch in epochs]
    assert not np.allclose(results[0], results[1]) and not np.allclose(results[1], results[2])
    np.testing.assert_array_equal(
        results[2], motion_of(fastpm(2, 0.1, (16, 16, 16)), mesh, linear, epochs[2])
    )


def test_the_result_is_that_of_the_package_used_plainly(comm):
    from fastpm import Solver, leapfrog
    from nbodykit.cosmology import Planck15
    from pmesh.pm import ParticleMesh

    mesh = make_mesh(comm, (8, 10, 6))
    linear, pm = linear_field(mesh), ParticleMesh(mesh.box.shape, mesh.box.size, comm)
    solver = Solver(pm, Planck15.match(Omega0_m=0.25), B=2)
    state = solver.lpt(pm.create("complex", value=linear), pm.generate_uniform_particle_grid(shift=0), a=0.2)
    solver.nbody(state, leapfrog(np.linspace(0.2, 1, 4)))
    moved = motion_of(fastpm(3, 0.2, (16, 20, 12)), mesh, linear, Epoch(Cosmology(0.25), 1.0))
    np.testing.assert_allclose(moved.reshape(3, -1).T, state.S, atol=1e-9)


def test_a_gradient_is_refused(comm):
    mesh = make_mesh(comm, (4, 4, 4))
    motion, pullback = fastpm(1, 0.5, (4, 4, 4))(mesh, linear_field(mesh), Epoch(Cosmology(0.3), 1.0))
    with pytest.raises(TypeError, match="cannot be differentiated"):
        pullback(motion)
