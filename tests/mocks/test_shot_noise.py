"""Mocks of a sparse tracer have the noise of catalogues drawn by numpy, and the weights fit that noise."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import stats

from problems import POWER, analysis_of, measured
from support import gather
from unevolve.config import config_from_dict
from unevolve.config.views import source_of
from unevolve.forward.dynamics import lattice
from unevolve.forward.parameters import Parameters
from unevolve.mocks.shot_noise import poisson_deviations, sample
from unevolve.mocks.universe import Universe
from unevolve.workflow.analysis import Analysis

SIZE, SIDE, COUNT = 160.0, 20, 9000
CELL = SIZE / SIDE


def analysis_in(folder, comm=MPI.COMM_SELF, **data):
    tables = {"box": {"size": SIZE, "mesh": SIDE}, "model": {"smoothing": CELL}, "data": data}
    return Analysis(config_from_dict(tables, folder), comm)


def selection(x):
    """Falls fourfold across three quarters of the box, and is zero in the rest."""
    return np.where(x < 0.75 * SIZE, 1 - x / SIZE, 0)


def uniform_points(rng, count, thinned=False):
    points = rng.uniform(0, SIZE, (count, 3))
    return points[rng.uniform(size=count) < selection(points[:, 0])] if thinned else points


def mock_of_a_uniform_universe(survey, seed, particles=True):
    mesh = survey.mesh
    # Shifted alike, a lattice has no density contrast. Several shifts sample all places in a cell.
    shift = (np.array([0.7549, 0.5698, 0.6180]) * (seed + 0.5)) % 1 * CELL
    if particles:
        moved = lattice(mesh, [np.full(mesh.cells.shape, x, mesh.dtype) for x in shift])
        found = sample(survey, [seed], mesh, moved, None, Parameters(survey.frame, {}))
    else:
        found = sample(
            survey, [seed], mesh, None, np.ones(mesh.cells.shape, mesh.dtype), Parameters(survey.frame, {})
        )
    return survey.observe(survey.smoothed(found - 1), [seed, 1])


def bands(fields):
    """The mean power in three bands of k, where shot noise dominates, matters and is smoothed away."""
    k = np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(SIDE)] * 3), axis=0) * 2 * np.pi
    power = np.mean([np.abs(np.fft.fftn(field, norm="forward")) ** 2 for field in fields], axis=0) * SIZE**3
    return np.array([power[(low < k) & (k <= high)].mean() for low, high in [(0, 1), (1, 1.7), (3, 9)]])


def catalogue(rng, folder):
    np.save(folder / "a.npy", uniform_points(rng, COUNT))
    return {"catalog": "a.npy"}


def weighted(rng, folder):
    np.save(folder / "a.npy", np.column_stack([uniform_points(rng, COUNT), rng.exponential(size=COUNT)]))
    return {"catalog": "a.npy", "weight": 4}


def histogram(rng, folder):
    np.save(folder / "a.npy", np.histogramdd(uniform_points(rng, COUNT), SIDE, [(0, SIZE)] * 3)[0])
    return {"field": "a.npy", "quantity": "counts", "assignment": "ngp", "raw": True}


def with_randoms(rng, folder):
    np.save(folder / "a.npy", uniform_points(rng, 8 * COUNT, thinned=True))
    np.save(folder / "r.npy", uniform_points(rng, 24 * COUNT, thinned=True))
    return {"catalog": "a.npy", "randoms": "r.npy", "noise_power": 2.0}


def with_selection(rng, folder):
    np.save(folder / "a.npy", uniform_points(rng, 2 * COUNT, thinned=True))
    x = (np.arange(SIDE)[:, None] + np.linspace(-1, 1, 400)) * CELL  # the selection under each node's cloud
    painted = selection(x % SIZE) @ (1 - np.abs(np.linspace(-1, 1, 400)))
    np.save(folder / "s.npy", np.broadcast_to(painted[:, None, None], (SIDE,) * 3))
    return {"catalog": "a.npy", "selection": "s.npy"}


@pytest.mark.parametrize("make", [catalogue, weighted, histogram, with_randoms, with_selection])
def test_mocks_have_the_noise_of_the_data(tmp_path, make):
    rng, data, mocks, linear_mocks, chi2 = np.random.default_rng(5), [], [], [], []
    for seed in range(30):
        analysis = analysis_in(tmp_path, **make(rng, tmp_path))
        survey = analysis.scene.probes[0]
        data.append(measured(analysis, [seed, 2])[0])
        mocks.append(mock_of_a_uniform_universe(survey, seed))
        linear_mocks.append(mock_of_a_uniform_universe(survey, seed, particles=False))
        chi2.append(
            survey.likelihood(analysis.settings).weigh(survey.mesh.r2c(data[-1]))[0]
            / survey.observed_fraction
            / SIDE**3
        )
    # Three standard deviations of each ratio, from the bands' 146, 500 and 4400 modes; more in a survey.
    allowed = np.array([0.09, 0.05, 0.02]) * (1 if survey.footprint.selection is None else 1.4)
    for kind in (mocks, linear_mocks):
        assert (np.abs(bands(kind) / bands(data) - 1) < allowed).all(), bands(kind) / bands(data)
    assert bands(data)[0] > 8 * bands(data)[2]
    assert np.mean(chi2) == pytest.approx(1, abs=0.01 if survey.footprint.selection is None else 0.06)


@pytest.mark.parametrize("expected", [0.003, 0.5, 40.0, 1e6])
def test_tracers_are_poisson_numbers(expected):
    quantiles = np.random.default_rng(0).uniform(size=2000)
    counts = (1 + poisson_deviations(quantiles, expected)) * expected
    np.testing.assert_allclose(counts, stats.poisson.ppf(quantiles, expected), atol=1e-9, rtol=5e-6)


def signal_of(comm, folder, amplitude=1.0, model=(), engine="slab", **data):
    tables = {
        "box": {"size": SIZE, "mesh": [8, 6, 10]},
        "model": {"smoothing": 15.0, **dict(model)},
        "truth": {"solver": "model"} if model else {"steps": 2, "particles": 9},
        "run": {"precision": "double", "engine": engine},
        "data": data,
    }
    analysis = Analysis(config_from_dict(tables, folder), comm)
    universe = Universe((1,), lambda k: amplitude * 3e3 * (k > 0), analysis.values)
    signal = analysis.source().signal(universe)[0]
    return gather(analysis.mesh, analysis.mesh.c2r(signal))


@pytest.mark.mpi
def test_a_sample_does_not_depend_on_the_ranks(comm, tmp_path, engine):
    np.save(tmp_path / "r.npy", uniform_points(np.random.default_rng(0), COUNT, thinned=True))
    keys = {"number_density": 1e-4, "randoms": "r.npy"}
    alone = signal_of(MPI.COMM_SELF, tmp_path, **keys)
    np.testing.assert_allclose(signal_of(comm, tmp_path, engine=engine, **keys), alone, atol=1e-10)


@pytest.mark.parametrize("model", [{}, {"dynamics": "linear"}])
def test_an_injection_keeps_the_shot_noise(comm, tmp_path, model):
    before, after = (
        signal_of(comm, tmp_path, amplitude, model, number_density=1e-4)
        - signal_of(comm, tmp_path, amplitude, model)
        for amplitude in (1.0, 1.01)
    )
    assert before.std() > 0.1 and (after - before).std() < 0.005 * before.std()


@pytest.mark.mpi
def test_a_universe_that_is_painted_again_is_the_one_made_afresh(comm):
    keys = ["truth.solver=pm", "truth.steps=1", "truth.particles=[16,14,12]", "model.redshift_space=true"]
    analysis = analysis_of(comm, *keys, "data.number_density=1e-3", 'parameters.fit=["bias"]')
    shared = analysis.scene.source(source_of(analysis.config, "cheap"), shared="one")
    for scale in (0.0, 1.0, -0.5):
        given = {"bias": 2.0, "bias2": scale, "bias_tidal": 0.3 * scale, "bias_laplacian": 5 * scale}
        universe = Universe((0,), POWER, analysis.values.updated(given))
        np.testing.assert_allclose(shared(universe)[0], analysis.source()(universe)[0], atol=1e-13)


def noise_of(comm, *keys):
    """A tracer's shot noise, and its density without that, in a field of some power."""
    signals = []
    for density in (2e-3, 1e9):
        tracer = [f"data.number_density={density}", "model.smoothing=0", "parameters.stochasticity=1", *keys]
        analysis = analysis_of(comm, *tracer, "model.redshift_space=true", shape=(32,) * 3, size=(320.0,) * 3)
        signals += analysis.source().signal(Universe((1,), POWER.scaled(0.02), analysis.values))
    return [
        gather(analysis.mesh, analysis.mesh.c2r(modes)) for modes in (signals[0] - signals[1], signals[1])
    ]


@pytest.mark.mpi
def test_the_noise_has_the_skewness_anisotropy_and_tracking_asked_for(comm):
    poisson = noise_of(comm)[0]
    for skewness in (0.5, 1.0, 1.8):
        noise = noise_of(comm, f"parameters.noise_skewness={skewness}")[0]
        assert noise.var() == pytest.approx(poisson.var(), rel=0.05)
        assert np.mean(noise**3) == pytest.approx(skewness * np.mean(poisson**3), rel=0.2)

    damped, square = (
        noise_of(comm, "parameters.stochasticity_mu2=-0.6")[0],
        (5 * 2 * np.pi * np.fft.rfftfreq(32, 10.0)) ** 2,
    )
    ratio = np.divide(*(np.sum(np.abs(np.fft.rfftn(each)) ** 2, (0, 1)) for each in (damped, poisson)))
    np.testing.assert_allclose(ratio, 1 - 0.6 * square / (1 + square), rtol=0.01)

    # The variance follows w to first order, and w − 1 is nearly all of so biased a tracer's δ.
    slopes = []
    for tracking in (1.0, 0.5, 0.0):
        noise, density = noise_of(comm, "parameters.bias=3", f"parameters.noise_tracking={tracking}")
        slopes.append(np.mean(noise**2 * density) / noise.var() / density.var())
    assert slopes[0] - slopes[2] > 0.5 and slopes[1] == pytest.approx((slopes[0] + slopes[2]) / 2, abs=0.03)
