"""The light cone against a distant observer, against snapshots, and against its adjoints."""

import numpy as np
import pytest

from adjoints import QUADRATIC, assert_adjoint, single
from problems import SHAPE, SIZE, linear_modes
from support import gather, make_mesh
from unevolve.config import config_from_dict
from unevolve.config.spectra import CosmologySection
from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.forward.bias import Bias, weights_on_cone
from unevolve.forward.cone import Cone
from unevolve.forward.dynamics import Epoch
from unevolve.forward.geometry import Periodic, geometry_of
from unevolve.forward.gravity.lpt import LPT
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.forward.gravity.zeldovich import observed_zeldovich
from unevolve.forward.primordial import Primordial
from unevolve.forward.transport import Kinematics, ParticleTransport, in_redshift_space
from unevolve.mesh.fourier import radial

pytestmark = pytest.mark.mpi
NEAR = Epoch(Cosmology(0.3), 0.95, None, Cone((-30.0, 20.0, -50.0), Cosmology(0.3), 10.0, 200.0))
DYNAMICS = {"zeldovich": LPT(1), "2lpt": LPT(2), "pm": ParticleMesh(3, 0.1, SHAPE, "tsc")}


@pytest.fixture
def mesh(comm):
    return make_mesh(comm, SHAPE, SIZE)


def survey_geometry(origin):
    box = {"size": list(SIZE), "mesh": list(SHAPE), "origin": list(origin)}
    return geometry_of(
        Frame.of(config_from_dict({"box": box, "data": {"number_density": 1e-3, "mask": "a", "nz": "b"}}))
    )


@pytest.mark.parametrize("name", DYNAMICS)
def test_the_adjoint_of_a_biased_tracer_in_radial_redshift_space(mesh, name):
    transport, band = ParticleTransport(mesh, mesh, DYNAMICS[name], "tsc"), radial(mesh, lambda k: k < 0.2)

    def operator(linear):
        weight, unweigh = weights_on_cone(mesh, linear, Bias(1.8, 0.3, -0.2, 2.0, 0.5, 0.4), band, NEAR)
        (density,), back = transport(linear, [weight], Kinematics(NEAR, 0.6))

        def pullback(bar):
            linear_bar, (weight_bar,) = back([bar])
            return linear_bar + unweigh(weight_bar)

        return density, pullback

    assert_adjoint(mesh, single(operator), [linear_modes(mesh)])


@pytest.mark.parametrize("epoch", [NEAR, Epoch(Cosmology(0.3), 0.8, 1), Epoch(Cosmology(0.3), 0.8)])
def test_zeldovichs_one_sweep_is_the_general_move_to_redshift_space(mesh, epoch):
    linear = linear_modes(mesh)
    general = in_redshift_space(mesh, LPT(1)(mesh, linear, epoch)[0], Kinematics(epoch, 0.6))[0]
    np.testing.assert_allclose(observed_zeldovich(mesh, linear, epoch, 0.6)[0], general, atol=1e-12)


def test_the_adjoint_of_the_dilation(mesh):
    operator = single(
        lambda s: Primordial(mesh, CosmologySection(), lambda k: np.sin(30 * k)).dilated(
            s, 0.1, survey_geometry(NEAR.cone.origin)
        )
    )
    assert_adjoint(mesh, operator, [linear_modes(mesh)], **QUADRATIC)


@pytest.mark.parametrize("name", DYNAMICS)
def test_a_distant_observer_sees_a_snapshot_shifted_along_one_axis(mesh, name):
    transport, linear, distance = (
        ParticleTransport(mesh, mesh, DYNAMICS[name], "tsc"),
        linear_modes(mesh),
        1500.0,
    )
    a = 1 / (1 + float(Cosmology(0.3).redshift_at(distance)))
    cone = Cone((0.0, 0.0, 1e7), Cosmology(0.3), distance, distance + 1e-3)
    far, flat = (
        gather(mesh, mesh.c2r(transport(linear, [None], Kinematics(epoch, 0.7))[0][0]))
        for epoch in (Epoch(Cosmology(0.3), a, None, cone), Epoch(Cosmology(0.3), a, 2))
    )
    np.testing.assert_allclose(far, flat, atol=2e-4)


def test_a_distant_observer_has_the_quadrupole_of_one_axis(comm, mesh):
    modes = linear_modes(mesh)
    far, flat = (
        each.quadrupole(mesh, modes) for each in (survey_geometry((0, 0, 1e6)), Periodic(1.0, True, 2))
    )
    np.testing.assert_allclose(gather(mesh, far), gather(mesh, flat), atol=1e-4)


@pytest.mark.parametrize(
    ("dynamics", "tolerance"), [(LPT(1), 0.003), (LPT(2), 0.003), (ParticleMesh(12, 0.1, SHAPE), 0.01)]
)
def test_each_shell_of_the_cone_is_a_snapshot_of_its_time(comm, dynamics, tolerance):
    mesh = make_mesh(comm, SHAPE, (1500.0, 1400.0, 1200.0))
    cone, background, linear = (
        Cone((0.0, 0.0, 0.0), Cosmology(0.3), 0.0, 2400.0),
        Cosmology(0.3),
        linear_modes(mesh, scale=15),
    )
    seen = dynamics(mesh, linear, Epoch(Cosmology(0.3), 0.7, None, cone))[0]
    for node in [(1, 1, 1), (4, 3, 2), (7, 6, 5)]:
        a = 1 / (1 + float(Cosmology(0.3).redshift_at(np.linalg.norm(np.multiply(node, mesh.box.cell_size)))))
        then = dynamics(
            mesh, linear * (background.growth(a) / background.growth(0.7)), Epoch(Cosmology(0.3), a, 2)
        )[0]
        velocity = then.velocity * background.growth_rate(a) / background.growth_rate(0.7)
        for ours, theirs in ((seen.displacement[0], then.displacement[0]), (seen.velocities[2], velocity)):
            ours, theirs = gather(mesh, ours), gather(mesh, theirs)
            assert ours[node] == pytest.approx(theirs[node], abs=tolerance * theirs.std())


def test_distances_and_the_sound_horizon_are_cambs():
    import camb

    cosmology = CosmologySection()
    h, matter, baryons = cosmology.h, cosmology.omega_m, cosmology.omega_b
    found = camb.get_background(
        camb.set_params(H0=100 * h, ombh2=baryons * h**2, omch2=(matter - baryons) * h**2, mnu=0)
    )
    assert Cosmology(matter).comoving_distance(0.6) == pytest.approx(
        h * found.comoving_radial_distance(0.6), rel=3e-4
    )
    assert Cosmology.of(cosmology).sound_horizon == pytest.approx(
        h * found.get_derived_params()["rdrag"], rel=3e-3
    )
