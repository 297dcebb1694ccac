"""Posterior samples against a dense posterior, and the initial conditions that are made of them."""

import json

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import unevolve
from problems import (
    POWER,
    SHAPE,
    analysis_of,
    finish,
    inference_of,
    linear_modes,
    problem,
    start_search,
    survey_files,
)
from stack_support import common_folder
from unevolve.commands.export import export
from unevolve.commands.ics import write_initial_conditions
from unevolve.config import config_from_dict
from unevolve.errors import InputError
from unevolve.launch import local
from unevolve.launch.run import Run
from unevolve.mesh.fourier import radial
from unevolve.mocks.universe import Universe
from unevolve.parallel import on_root
from unevolve.solve.mclmc import effective_samples
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.maps import sampling


@pytest.mark.parametrize(
    "method", ["mocks", *(pytest.param(each, marks=pytest.mark.slow) for each in ("optimisation", "mclmc"))]
)
def test_samples_have_the_dense_posterior_under_a_mask(tmp_path, method):
    keys = [
        "model.dynamics=linear",
        "data.mask=mask.npy",
        "data.noise_variance=variance.npy",
    ]
    analysis = analysis_of(MPI.COMM_SELF, *keys, folder=survey_files(MPI.COMM_SELF, tmp_path))
    (objective, data), mesh, count = problem(analysis), analysis.mesh, 100
    posterior, inference = objective.posterior, inference_of(analysis)
    found = posterior.linear(finish(start_search(analysis, objective)).current.point)

    k = np.linalg.norm(
        np.meshgrid(
            *(2 * np.pi * np.fft.fftfreq(n, c) for n, c in zip(SHAPE, mesh.box.cell_size, strict=True)),
            indexing="ij",
        ),
        axis=0,
    )
    units = np.fft.fftn(np.eye(k.size).reshape(-1, *SHAPE), axes=(1, 2, 3))
    prior, model = (
        np.fft.ifftn(units * factor, axes=(1, 2, 3)).real.reshape(k.size, -1)
        for factor in (POWER(k) * k.size / mesh.box.volume, np.exp(-18 * k**2))
    )
    seen = np.load(tmp_path / "mask.npy").ravel()
    model, noise = model[seen], np.diag(np.load(tmp_path / "variance.npy").ravel()[seen])
    gain = np.linalg.solve(model @ prior @ model.T + noise, model @ prior).T
    values, vectors = np.linalg.eigh(prior - gain @ model @ prior)

    def draw(seed):
        universe = Universe((5, seed), POWER, posterior.values)
        if method == "mocks":
            return sampling.by_mock(inference, found, universe, analysis.source(), None)[0]
        if method == "mclmc":
            return sampling.by_chain(posterior, data, found, universe, None, 60)
        return sampling.by_optimisation(inference, data, found, universe, None)

    misses = (
        np.array([mesh.c2r(draw(seed)[0]).ravel() for seed in range(count)])
        - gain @ mesh.c2r(data[0]).ravel()[seen]
    )
    white = misses @ vectors[:, 1:] / np.sqrt(values[1:])
    assert [part.var() for part in np.array_split(white, 5, axis=1)] == pytest.approx([1] * 5, abs=0.08)
    assert np.mean(white.mean(0) ** 2) * count == pytest.approx(1, abs=0.3)


def test_the_gain_undoes_a_filter_that_is_not_the_best():
    """For found = F (true + noise), the regression of true on found is P / F (P + N)."""
    analysis = analysis_of(MPI.COMM_SELF, shape=(32,) * 3, size=(300.0,) * 3)
    mesh, posterior = analysis.mesh, inference_of(analysis).posterior
    true, noise = linear_modes(mesh, 1), linear_modes(mesh, 2, scale=0.5)
    k = radial(mesh, lambda k: k)
    found, measured = (true + noise) * (0.5 + 2 * k), (k > 0.1) & (k < 0.4)
    gain = sampling._gain(posterior, true, found)
    np.testing.assert_allclose(gain[measured], 1 / (1.25 * (0.5 + 2 * k[measured])), rtol=0.05)
    # A MAP that holds next to nothing cannot measure it.
    np.testing.assert_allclose(sampling._gain(posterior, true, 1e-6 * noise), 1, atol=1e-3)


def test_the_effective_size_of_an_autoregressive_chain():
    from scipy.signal import lfilter

    trace = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((20000, 8)), axis=0)
    assert effective_samples(trace).mean() == pytest.approx(20000 / 19, rel=0.1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return common_folder(MPI.COMM_WORLD, tmp_path_factory)


def sample(folder, name, comm, *keys):
    tables = {
        "box": {"size": 160.0, "mesh": 12},
        "cosmology": {"power": "power.txt"},
        "truth": {"steps": 3},
        "bins": {"width": 0.1, "k_max": 0.2},
        "estimator": {"mocks": 2},
        "sampling": {"count": 2, "steps": 30},
        "run": {"precision": "double", "ranks_per_task": comm.size},
    }
    config = config_from_dict(tables, folder, keys)
    local.run_here(Run.of(config, folder / name, comm), comm, "sample")
    return config, folder / name


def exported(run, name, comm):
    export(run, name, run.with_suffix(".npy"), comm)
    return on_root(comm, lambda: np.load(run.with_suffix(".npy")))


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["mocks", "optimisation", "mclmc"])
@pytest.mark.slow
def test_samples_are_the_same_on_any_ranks_and_have_their_moments(comm, folder, method, no_figures):
    run = sample(folder, f"together-{method}", comm, f"sampling.method={method}")[1]
    assert not list((run / "checkpoints").glob("mock-*"))
    first, second, mean, spread = (
        exported(run, f"velocity_x_{kind}", comm) for kind in ("sample.0", "sample.1", "mean", "std")
    )
    np.testing.assert_allclose(
        [mean, spread], [(first + second) / 2, np.abs(first - second) / 2**0.5], atol=1e-8
    )
    # The longest wave moves as linear theory says, with H f = 52 km/s for each Mpc/h.
    delta, speed = (np.fft.fftn(f)[1, 0, 0] for f in (exported(run, "linear_sample.0", comm), first))
    assert speed == pytest.approx(52j * delta * 160 / (2 * np.pi), rel=0.35)

    def alone():
        return exported(
            sample(folder, f"alone-{method}", MPI.COMM_SELF, f"sampling.method={method}")[1],
            "velocity_x_sample.0",
            MPI.COMM_SELF,
        )

    assert comm.size == 1 or np.abs(on_root(comm, alone) - first).max() < 0.1 * spread.mean()


def test_a_chain_goes_on_from_its_saved_state(folder, monkeypatch, no_figures):
    whole = sample(folder, "whole", MPI.COMM_SELF, "sampling.method=mclmc", "sampling.count=1")[1]
    keys, step = (
        ("sampling.method=mclmc", "sampling.count=1", "run.checkpoint_minutes=1e-9"),
        sampling.Chain.step,
    )
    with monkeypatch.context() as patch, pytest.raises(Exception, match="division"):
        patch.setattr(sampling.Chain, "step", lambda chain: 1 / (chain.steps - 15) and step(chain))
        sample(folder, "broken", MPI.COMM_SELF, *keys)
    taken = []
    monkeypatch.setattr(sampling.Chain, "step", lambda chain: taken.append(step(chain)))
    broken = sample(folder, "broken", MPI.COMM_SELF, *keys)[1]
    np.testing.assert_allclose(
        *(exported(run, "linear_sample.0", MPI.COMM_SELF) for run in (whole, broken)), atol=1e-9
    )
    assert len(taken) == 15 and json.loads((broken / "samples.json").read_text())["count"] == 1


@pytest.mark.slow
def test_the_report_shows_the_samples(folder):
    config, run = sample(folder, "report", MPI.COMM_SELF)
    unevolve.run(config, run, comm=MPI.COMM_SELF)
    assert (run / "figures" / "samples.png").exists()
    with pytest.raises(InputError, match="no sample 2"):
        exported(run, "linear_sample.2", MPI.COMM_SELF)


@pytest.mark.mpi
@pytest.mark.slow
def test_initial_conditions_hold_the_sample_and_the_priors_small_scales(comm, folder, no_figures):
    run = sample(folder, "ics", comm)[1]
    for name, kind in (("noise.h5", "monofonic"), ("ics.hdf5", None), ("IC", None)):
        write_initial_conditions(run, folder / f"{comm.size}{name}", comm, 1, 24, 49.0, kind)
    with (
        h5py.File(folder / f"{comm.size}noise.h5", locking=False) as noise,
        h5py.File(folder / f"{comm.size}ics.hdf5", locking=False) as file,
    ):
        white, position, velocity = (
            noise["ic_white_noise"][:],
            file["PartType1/Coordinates"][:],
            file["PartType1/Velocities"][:],
        )
    assert white.std() == pytest.approx(1, abs=0.03)
    shift = ((position / 1000 - np.indices((24,) * 3).reshape(3, -1).T * (160 / 24) + 80) % 160 - 80).reshape(
        24, 24, 24, 3
    )
    # At z = 49, D = 0.0254 and a H f = 392.2 km/s for each Mpc/h.
    np.testing.assert_allclose(
        velocity * 0.02**0.5, 392.2 * shift.reshape(-1, 3), atol=0.03 * velocity.std() * 0.02**0.5
    )
    wanted = np.fft.fftn(exported(run, "linear_sample.1", comm), norm="forward")[1:4, 0, 0]
    found = -2j * np.pi / 160 * np.arange(1, 4) * np.fft.fftn(shift[..., 0], norm="forward")[1:4, 0, 0]
    np.testing.assert_allclose(found / 0.0254, wanted, atol=0.05 * np.abs(wanted).mean())
    assert np.angle(np.fft.fftn(white)[1:4, 0, 0] / wanted) == pytest.approx(0, abs=1e-6)


@pytest.mark.stack
def test_other_codes_read_them_and_grow_the_datas_structures(folder, no_figures):
    import pynbody
    from fastpm.core import Solver, StateVector, leapfrog
    from nbodykit.source.catalog import BigFileCatalog
    from pmesh.pm import ParticleMesh

    from unevolve.forward.gravity.fastpm import _MatterAndLambda

    run, comm = sample(folder, "again", MPI.COMM_SELF)[1], MPI.COMM_SELF
    for name in ("again.hdf5", "again-IC"):
        write_initial_conditions(run, folder / name, comm, 0, 24, 9.0, None)
    catalog, snapshot = (
        BigFileCatalog(str(folder / "again-IC"), dataset="1/", header="Header", comm=comm),
        pynbody.load(str(folder / "again.hdf5")),
    )
    position, velocity = np.array(catalog["Position"]) / 1000, np.array(catalog["Velocity"])
    np.testing.assert_allclose(snapshot.dm["pos"].in_units("Mpc a h**-1"), position, rtol=1e-4)
    np.testing.assert_allclose(snapshot.dm["vel"].in_units("km s**-1"), velocity, rtol=1e-4, atol=1e-3)

    solver = Solver(
        ParticleMesh([24] * 3, 160.0, comm=comm), _MatterAndLambda(catalog.attrs["Omega0"].item()), B=2
    )
    state = StateVector(solver, position.copy())
    state.P[...] = 0.1 * velocity / 100
    state.a.update(S=0.1, P=0.1)
    solver.nbody(state, leapfrog(np.linspace(0.1, 1, 6)))
    grown = ParticleMesh([12] * 3, 160.0, comm=comm).paint(state.X).r2c()
    grown = grown.apply(lambda k, v: v * np.exp(-18 * k.normp())).c2r().value
    assert np.corrcoef(grown.ravel(), exported(run, "data", comm).ravel())[0, 1] > 0.85
    assert RunDirectory(run).latest("moments").meta["warnings"] == []
