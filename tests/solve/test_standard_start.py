"""A fit that starts from standard reconstruction."""

import json

import numpy as np
import pytest
from mpi4py import MPI

from problems import POWER, analysis_of, finish, inference_of, problem, survey_files
from support import gather
from unevolve.mesh.algebra import dot, product
from unevolve.mesh.fourier import radial
from unevolve.mocks.universe import Universe
from unevolve.solve.posterior import Objective
from unevolve.solve.search import Search
from unevolve.solve.start import StandardStart

pytestmark = pytest.mark.mpi
GALAXIES = [
    "model.likelihood=poisson",
    "model.dynamics=zeldovich",
    "model.assignment=raw_tsc",
    "model.smoothing=0",
    "model.redshift_space=true",
    "data.number_density=1e-3",
    "data.noise_power=0",
    "parameters.bias=2",
    "optimizer.tolerance=1e-6",
]


def test_six_evaluations_give_as_good_a_field_as_twenty_from_the_data(comm):
    def made(*keys):
        analysis = analysis_of(comm, *GALAXIES, *keys, shape=(24,) * 3, size=(150.0,) * 3)
        return analysis, inference_of(analysis)

    analysis, inference = made("truth.solver=pm", "truth.steps=3")
    mesh, posterior, truth = analysis.mesh, inference.posterior, Universe((0,), POWER, inference.values)
    data, band = analysis.source()(truth), radial(mesh, lambda k: (k > 0.15) & (k < 0.3))
    true = product(truth.linear(mesh), band)

    def correlation(linear):
        found = product(linear, band)
        return dot(mesh, found, true) / np.sqrt(dot(mesh, found, found) * dot(mesh, true, true))

    def fitted(start, evaluations):
        own = made(f"optimizer.start={start}", f"optimizer.max_evaluations={evaluations}")[1]
        return correlation(posterior.linear(own.find_map(data, None).current.point))

    start = correlation(posterior.linear(StandardStart(posterior)(data)))
    short = fitted("standard", 6)
    assert correlation(data[0]) + 0.2 < start < short - 0.02
    assert short > fitted("data", 20) - 0.005 > fitted("data", 6)


def test_in_linear_theory_it_is_the_map(comm):
    keys = "model.dynamics=linear", "model.redshift_space=true", "tracers.a.bias=2", "tracers.b.bias=1"
    objective, data = problem(analysis_of(comm, *keys))
    posterior = objective.posterior
    first, last = (
        objective(point).gradient for point in (posterior.origin(), StandardStart(posterior)(data))
    )
    assert objective.dot(last, last) < 1e-12 * objective.dot(first, first)


def test_under_a_mask_it_ignores_the_ranks_and_the_templates(comm, tmp_path):
    folder = survey_files(comm, tmp_path)
    keys = "data.mask=mask.npy", "data.noise_variance=variance.npy", 'data.templates=["template.npy"]'
    starts = []
    for ranks, amplitude in (comm, 0.0), (MPI.COMM_SELF, 5.0):
        analysis = analysis_of(ranks, *keys, folder=folder)
        (objective, (data,)), mesh = problem(analysis), analysis.mesh
        template = analysis.scene.probes[0].template(str(folder / "template.npy"))
        point = StandardStart(objective.posterior)([data + amplitude * mesh.r2c(template)])
        starts.append(gather(mesh, mesh.c2r(point)))
    np.testing.assert_allclose(*starts, atol=1e-8 * starts[0].std())


@pytest.mark.parametrize("steps", [3, 14])
def test_it_resumes_in_either_phase(comm, steps):
    analysis = analysis_of(comm, *GALAXIES, "optimizer.start=standard", "optimizer.max_evaluations=18")
    (objective, data), settings = problem(analysis), analysis.config.optimizer
    whole = Search(objective, settings, StandardStart(objective.posterior)(data))
    for _ in range(steps):
        whole.step()
    meta, fields = whole.state()
    meta, fields = json.loads(json.dumps(meta)), {name: field.copy() for name, field in fields.items()}
    assert meta["phase"]["bands"] == (steps > 12)
    resumed = Search(
        Objective(objective.posterior, data), settings, fields["point"], saved=(meta, fields.get)
    )
    assert finish(resumed).history["chi2"] == pytest.approx(finish(whole).history["chi2"], rel=1e-9)
