"""What holds back, or rides on, the waves that reach beyond a survey."""

import numpy as np
import pytest

from adjoints import QUADRATIC, assert_adjoint, single
from problems import POWER, analysis_of, finish, linear_modes, problem, start_search, survey_files
from unevolve.mesh.fourier import radial
from unevolve.mesh.random import white_modes
from unevolve.solve.stiffness import Stiffness

pytestmark = pytest.mark.mpi


@pytest.fixture
def masked(comm, tmp_path):
    objective, _ = problem(analysis_of(comm, "data.mask=mask.npy", folder=survey_files(comm, tmp_path)))
    posterior = objective.posterior
    return objective, Stiffness.at(posterior, 1.0, posterior.linear.point(linear_modes(posterior.mesh, 3)))


def test_the_adjoint_of_carrying(masked):
    mesh, flow = masked[0].posterior.mesh, masked[1].flow
    operator = single(lambda wave: (flow.carry(wave), flow.adjoint))
    assert_adjoint(mesh, operator, [linear_modes(mesh)], **QUADRATIC)


def test_the_preconditioner_is_symmetric_and_positive(masked):
    objective, stiffness = masked
    a, b = (objective(white_modes(objective.posterior.mesh, [seed])).gradient for seed in (1, 2))
    assert objective.dot(a, stiffness(b)) == pytest.approx(objective.dot(b, stiffness(a)), rel=1e-9)
    assert objective.dot(a, stiffness.flow(a)) > 0


def test_a_damped_prior_gives_its_own_wiener_filter(comm):
    keys = "model.dynamics=linear", "model.smoothing=0", "data.noise_power=3000", "optimizer.tolerance=1e-6"
    analysis = analysis_of(comm, *keys, "model.prior_k_min=0.1")
    objective, (data,) = problem(analysis)
    posterior, mesh = objective.posterior, analysis.mesh
    search = finish(start_search(analysis, objective))
    prior = radial(mesh, lambda k: POWER(k) * k**4 / (k**4 + 0.1**4))
    wiener = data * prior / (prior + 3000)
    np.testing.assert_allclose(posterior.linear(search.current.point), wiener, atol=1e-7)
    scores = posterior.measure(wiener, wiener) * posterior.modes / (2 * posterior.bandpowers**2)
    np.testing.assert_allclose(search.scores(), scores, rtol=1e-5)
