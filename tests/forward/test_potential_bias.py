"""The bias toward the primordial potential: its adjoint, and its closed forms."""

import numpy as np
import pytest

from adjoints import assert_adjoint, single
from problems import analysis_of, linear_modes
from support import scatter
from unevolve.forward.primordial import density_per_potential
from unevolve.mesh.algebra import dot
from unevolve.mesh.box import along

TRACER = ["parameters.bias=3", "parameters.bias2=0.8", "parameters.bias_phi_excess=0.5"]
CONE = ["box.origin=[-30, 20, -50]", "data.number_density=1e-3", "data.mask=a", "data.nz=b"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "settings",
    [
        ["model.dynamics=linear"],
        ["model.redshift_space=true", "parameters.stochasticity=1", "parameters.bias_phi_delta_excess=2"],
        [*CONE, "parameters.bias_slope=0.4"],
    ],
)
def test_the_adjoint_of_the_whole_model(comm, settings):
    analysis = analysis_of(comm, *TRACER, "parameters.f_nl=3000", *settings)
    model = analysis.model()

    def operator(linear):
        (data,), back = model(linear, analysis.values)
        return data, lambda bar: back([bar])

    assert_adjoint(analysis.mesh, single(operator), [linear_modes(analysis.mesh)], tolerance=1e-5)


def wave(mesh, axis, harmonic):
    values = np.cos(2 * np.pi * harmonic * along(axis, np.arange(16) / 16))
    return mesh.r2c(scatter(mesh, np.broadcast_to(values, (16, 16, 16)).copy()))


def response(comm, *settings, short=0.0):
    """A faint long wave's bias; and how f_NL makes it modulate a short wave across it."""
    keys = "model.dynamics=linear", "model.smoothing=0", *settings
    analysis = analysis_of(comm, *keys, shape=(16,) * 3, size=(1000.0,) * 3)
    mesh, model, values = analysis.mesh, analysis.model(), analysis.values
    long, across = wave(mesh, 0, 1), wave(mesh, 1, 7)
    both = mesh.r2c(mesh.c2r(long) * mesh.c2r(across))
    found, gaussian = (
        model(1e-4 * long + short * across, v)[0][0] for v in (values, values.updated({"f_nl": 0}))
    )
    return 2e4 * dot(mesh, found, long), 4e4 * dot(mesh, found - gaussian, both) / (short or 1)


def test_a_long_wave_has_the_scale_dependent_bias_however_strong_the_short_ones(comm):
    factor = density_per_potential(np.array([2 * np.pi / 1000]), analysis_of(comm).config.cosmology)[0]
    expected = 3 + (2 * 1.686 * 2 + 0.5) * 200 / factor
    assert expected > 5
    for short in (0.0, 1.0):
        assert response(comm, *TRACER, "parameters.f_nl=200", short=short)[0] == pytest.approx(expected, 1e-3)


def test_a_long_wave_modulates_a_short_one_by_the_matters_share_and_the_tracers(comm):
    long, short = density_per_potential(
        np.array([1, 7]) * 2 * np.pi / 1000, analysis_of(comm).config.cosmology
    )
    (both,) = density_per_potential(
        np.array([50**0.5]) * 2 * np.pi / 1000, analysis_of(comm).config.cosmology
    )
    own = 2 * (1.686 * 0.8 - 2) + 4
    expected = 200 * (3 * 2 * both / (long * short) + own * (1 / long + 1 / short))
    settings = *TRACER, "parameters.f_nl=200", "parameters.bias_phi_delta_excess=4"
    assert response(comm, *settings, short=1e-3)[1] == pytest.approx(expected, rel=1e-3)


def test_without_its_keys_f_nl_acts_on_the_matter_alone(comm):
    assert response(comm, "parameters.bias=3", "parameters.f_nl=200")[0] == pytest.approx(3, rel=1e-3)
