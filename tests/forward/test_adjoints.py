"""Each pullback against its operator."""

import numpy as np
import pytest

from adjoints import QUADRATIC, assert_adjoint, single
from problems import SHAPE, SIZE, analysis_of, linear_modes, problem, survey_files
from support import make_mesh
from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.forward.bias import Bias, weight_modes
from unevolve.forward.dynamics import Epoch, Motion
from unevolve.forward.gravity.lpt import LPT, second_order_source
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.forward.observables.registry import OBSERVABLES
from unevolve.forward.primordial import Primordial
from unevolve.forward.transport import Kinematics, LinearTransport, ParticleTransport
from unevolve.mesh.algebra import combine
from unevolve.mesh.fourier import radial
from unevolve.mesh.random import white_modes

pytestmark = pytest.mark.mpi


@pytest.fixture
def mesh(comm, engine):
    return make_mesh(comm, SHAPE, SIZE, engine)


def moved_by(mesh, dynamics, axis):
    def on_lists(inputs):
        motion, pullback = dynamics(mesh, inputs[0], Epoch(Cosmology(0.3), 0.8, axis))
        fields = motion.displacement + [motion.velocity] * (axis is not None)
        return fields, lambda bars: [pullback(Motion(bars[:3], *bars[3:]))]

    return on_lists


def test_second_order_source(mesh):
    assert_adjoint(
        mesh, single(lambda s: second_order_source(mesh, s)), [linear_modes(mesh, 0, 100)], **QUADRATIC
    )


@pytest.mark.parametrize(("order", "axis"), [(1, None), (1, 0), (2, None), (2, 2)])
def test_lpt(mesh, order, axis):
    assert_adjoint(mesh, moved_by(mesh, LPT(order), axis), [linear_modes(mesh)], **QUADRATIC)


@pytest.mark.parametrize(("window", "force_mesh", "axis"), [("tsc", SHAPE, None), ("cic", (12, 9, 12), 1)])
def test_particle_mesh(mesh, window, force_mesh, axis):
    dynamics = ParticleMesh(3, 0.1, force_mesh, window, sharpening=2.0)
    assert_adjoint(mesh, moved_by(mesh, dynamics, axis), [linear_modes(mesh)])


def test_primordial(mesh):
    primordial = Primordial(mesh, CosmologySection())
    assert_adjoint(mesh, single(lambda s: primordial.non_gaussian(s, 5e3)), [linear_modes(mesh)], **QUADRATIC)


@pytest.mark.parametrize("bias", [Bias(2.0), Bias(1.0, 0.7), Bias(1.0, 0.0, -0.4), Bias(1.5, -0.5, 0.3)])
def test_bias(mesh, bias):
    assert_adjoint(mesh, single(lambda s: weight_modes(mesh, s, bias)), [linear_modes(mesh)], **QUADRATIC)


def test_bias_with_a_laplacian_and_a_band_limit(mesh):
    bias, band = Bias(1.5, -0.5, 0.3, 20.0), radial(mesh, lambda k: k < 0.15)
    operator = single(lambda s: weight_modes(mesh, s, bias, band))
    assert_adjoint(mesh, operator, [linear_modes(mesh)], **QUADRATIC)


@pytest.mark.parametrize("window", [None, "tsc", "cic"])
def test_transport_of_matter_and_a_tracer_to_redshift_space(mesh, window):
    transport = ParticleTransport(mesh, mesh, LPT(2), window) if window else LinearTransport(mesh)

    def on_lists(inputs):
        densities, back = transport(
            inputs[0], [None, inputs[1]], Kinematics(Epoch(Cosmology(0.3), 1.0, 0), 0.6)
        )

        def pullback(bars):
            linear_bar, weights_bar = back(bars)
            return [linear_bar, weights_bar[1]]

        return densities, pullback

    assert_adjoint(mesh, on_lists, [linear_modes(mesh), linear_modes(mesh, 1)])


@pytest.mark.parametrize("axis", "xz")
@pytest.mark.parametrize("name", OBSERVABLES)
def test_every_listed_observable(comm, engine, tmp_path, name, axis):
    settings = [f"data.observable={name}", f"model.line_of_sight={axis}"]
    settings += ["data.kernel=kernel.txt"] * OBSERVABLES[name].flat
    analysis = analysis_of(comm, *settings, folder=survey_files(comm, tmp_path), engine=engine)
    assert_adjoint(analysis.mesh, single(analysis.scene.probes[0].observable), [linear_modes(analysis.mesh)])


POISSON = ["model.likelihood=poisson", "data.number_density=1e-3", "data.noise_power=0", "model.smoothing=0"]
IN_CELLS = [*POISSON, "model.assignment=raw_tsc", "model.dynamics=zeldovich", "parameters.bias=2"]
MODELS = {
    "linear": ["model.dynamics=linear", "model.redshift_space=true", "parameters.bias=2"],
    "zeldovich": ["model.dynamics=zeldovich", "model.assignment=cic"],
    "2lpt": [],
    "damped prior": ["model.prior_k_min=0.1"],
    "pm": ["model.dynamics=pm", "model.steps=2", "model.redshift_space=true"],
    "survey": [
        "data.mask=mask.npy",
        "data.noise_variance=variance.npy",
        'data.templates=["mean","template.npy"]',
    ],
    "shot noise": ["data.number_density=1e-3", "data.mask=mask.npy"],
    "poisson": [*POISSON, "parameters.bias=3"],
    "poisson in cells": [*IN_CELLS, "data.mask=mask.npy", "model.redshift_space=true"],
    "masked poisson": [
        *POISSON,
        "data.mask=mask.npy",
        "model.redshift_space=true",
        "parameters.fingers_of_god=30",
    ],
    "tracers": [
        "tracers.a.bias=2",
        "tracers.a.bias_tidal=-0.3",
        "tracers.b.kernel=kernel.txt",
        "parameters.f_nl=500",
    ],
}


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_of_chi2(comm, engine, tmp_path, name):
    analysis = analysis_of(comm, *MODELS[name], folder=survey_files(comm, tmp_path), engine=engine)
    objective, _ = problem(analysis)
    point, direction, step = 3 * white_modes(analysis.mesh, [1]), white_modes(analysis.mesh, [2]), 1e-6
    above, below = (objective(combine([(1.0, point), (sign * step, direction)])).chi2 for sign in (1, -1))
    slope = objective.dot(objective(point).gradient, direction)
    assert slope == pytest.approx((above - below) / (2 * step), rel=1e-6)


@pytest.mark.parametrize(
    ("more", "real"), [([], True), (["model.smoothing=5"], False), (["model.assignment=tsc"], False)]
)
def test_the_data_stay_in_cells_only_where_no_filter_is_lost(comm, engine, more, real):
    analysis = analysis_of(comm, *IN_CELLS, *more, engine=engine)
    model, mesh, linear = analysis.model(), analysis.mesh, linear_modes(analysis.mesh)
    (modes,), (found,) = (model(linear, analysis.values, in_cells=flag)[0] for flag in (False, True))
    assert np.isrealobj(found) == real
    np.testing.assert_allclose(mesh.r2c(found) if real else found, modes, atol=1e-12)
