"""The dynamics and tracers against closed forms, and against another code's 2LPT."""

import tracemalloc

import numpy as np
import pytest

from problems import POWER, SHAPE, SIZE, analysis_of, linear_modes, survey_files
from support import gather, make_mesh, scatter
from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.forward.bias import Bias, weight_modes
from unevolve.forward.dynamics import Epoch
from unevolve.forward.gravity.lpt import LPT
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.forward.primordial import Primordial, density_per_potential
from unevolve.mesh import memory
from unevolve.mesh.algebra import dot
from unevolve.mesh.box import along
from unevolve.mocks.universe import Universe


def waves(mesh, *harmonics):
    """The sum of cos(k·x) over some wavevectors, given in waves across the box; a whole array."""
    x = [along(axis, np.arange(n) / n) for axis, n in enumerate(mesh.box.shape)]
    return sum(np.cos(2 * np.pi * sum(h * xi for h, xi in zip(wave, x, strict=True))) for wave in harmonics)


def modes_of(mesh, whole):
    return mesh.r2c(scatter(mesh, whole))


def amplitude(mesh, modes, wave):
    return 2 * dot(mesh, modes, modes_of(mesh, waves(mesh, wave)))


@pytest.mark.mpi
@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("assignment", ["tsc", "cic"])
def test_2lpt_is_that_of_another_code(comm, engine, outside_data, assignment, precision):
    settings = f"model.assignment={assignment}", f"run.precision={precision}", "cosmology.omega_m=0.307494"
    analysis = analysis_of(comm, *settings, engine=engine, shape=(24, 30, 20), size=(150.0, 187.5, 120.0))
    mesh, names = analysis.mesh, ("linear", "cotangent", f"model_{assignment}", f"pullback_{assignment}")
    linear, cotangent, *expected = (np.load(outside_data / "reference" / f"{name}.npy") for name in names)
    (model,), pullback = analysis.model()(modes_of(mesh, linear), analysis.values)
    for found, right in zip((model, pullback([modes_of(mesh, cotangent)])), expected, strict=True):
        assert np.abs(gather(mesh, mesh.c2r(found)) - right).max() < 1e-5 * np.abs(right).max()


@pytest.mark.mpi
def test_2lpt_of_two_crossed_waves(comm, engine):
    mesh, x = make_mesh(comm, (8, 8, 4), (100.0, 100.0, 50.0), engine), np.arange(8) * 2 * np.pi / 8
    motion, _ = LPT(2)(mesh, modes_of(mesh, waves(mesh, (1, 0, 0), (0, 1, 0))), Epoch(Cosmology(1.0), 1.0))
    # The source is cos x cos y, whose k² is twice each wave's.
    expected = -np.sin(x)[:, None] * (1 + 3 / 14 * np.cos(x)) * 100 / (2 * np.pi)
    assert gather(mesh, motion.displacement[0])[:, :, 0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize("a", [0.5, 1.0])
def test_pm_grows_a_long_faint_wave_as_linear_theory_does(comm, a, steps):
    mesh = make_mesh(comm, (96, 4, 4), (960.0, 40.0, 40.0))
    linear, epoch = modes_of(mesh, 1e-3 * waves(mesh, (1, 0, 0))), Epoch(Cosmology(0.3), a, axis=0)
    found, exact = (
        d(mesh, linear, epoch)[0] for d in (ParticleMesh(steps, 0.1, mesh.box.shape, "tsc"), LPT(1))
    )
    for ours, theirs in (found.displacement[0], exact.displacement[0]), (found.velocity, exact.velocity):
        assert dot(mesh, ours, theirs) / dot(mesh, theirs, theirs) == pytest.approx(1, abs=3e-3)


@pytest.mark.mpi
def test_pm_has_the_second_order_of_2lpt(comm):
    mesh = make_mesh(comm, (96, 96, 2), (960.0, 960.0, 20.0))
    linear = modes_of(mesh, 0.05 * waves(mesh, (1, 0, 0), (0, 1, 0)))

    def second_order(dynamics):
        return (
            sum(
                dynamics(mesh, sign * linear, Epoch(Cosmology(0.3), 1.0))[0].displacement[0]
                for sign in (1, -1)
            )
            / 2
        )

    # From so early a start, nearly all of the second order is made by the steps.
    found, exact = second_order(ParticleMesh(40, 0.02, mesh.box.shape, "tsc")), second_order(LPT(2))
    assert dot(mesh, found, exact) / dot(mesh, exact, exact) == pytest.approx(1, abs=0.015)


def test_the_pm_adjoints_memory_does_not_grow_with_the_steps(comm):
    mesh = make_mesh(comm, (24, 24, 24), (200.0,) * 3)
    linear = linear_modes(mesh)

    def there_and_back(steps):
        solver = ParticleMesh(steps, 0.1, mesh.box.shape, "tsc")
        motion, pullback = solver(mesh, linear, Epoch(Cosmology(0.3), 1.0))
        pullback(motion)

    def peak(steps):
        memory.release()
        tracemalloc.start()
        there_and_back(steps)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    there_and_back(1)  # compiles, which tracing would slow down
    assert peak(16) < 1.1 * peak(2)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "nature", [["model.dynamics=linear"], ["model.dynamics=2lpt"], ["model.dynamics=pm"], ["truth.solver=pm"]]
)
def test_kaisers_formula(comm, nature):
    settings = (
        "model.redshift_space=true",
        "model.line_of_sight=y",
        "model.smoothing=0",
        "parameters.bias=1.7",
    )
    analysis = analysis_of(
        comm,
        *settings,
        *nature,
        "truth.force_mesh=[48,48,2]",
        shape=(48, 48, 2),
        size=(4800.0, 4800.0, 200.0),
    )
    mesh, model = analysis.mesh, analysis.source().model
    directions = {(1, 0, 0): 0.0, (0, 1, 0): 1.0, (1, 1, 0): 0.5}
    (found,), _ = model(modes_of(mesh, 1e-4 * waves(mesh, *directions)), analysis.values)
    for wave, mu2 in directions.items():
        assert amplitude(mesh, found, wave) / 1e-4 == pytest.approx(1.7 + 0.3075**0.55 * mu2, rel=0.01)


@pytest.mark.mpi
def test_the_weights_are_the_bias_expansion(comm, engine):
    mesh = make_mesh(comm, (9, 7, 5), engine=engine)
    s = gather(mesh, mesh.c2r(linear_modes(mesh)))
    k = np.meshgrid(
        *(np.fft.fftfreq(n, h) for n, h in zip(s.shape, mesh.box.cell_size, strict=True)), indexing="ij"
    )
    k2 = np.maximum(sum(ki**2 for ki in k), 1e-30)
    tidal = sum(
        np.fft.ifftn((k[i] * k[j] / k2 - (i == j) / 3) * np.fft.fftn(s)).real ** 2
        for i, j in np.ndindex(3, 3)
    )
    expected = 0.5 * s + 0.8 * (s**2 - np.mean(s**2)) / 2 - 0.3 * (tidal - tidal.mean())
    found = mesh.c2r(weight_modes(mesh, modes_of(mesh, s), Bias(1.5, 0.8, -0.3))[0])
    assert gather(mesh, found) == pytest.approx(expected, abs=1e-10)


@pytest.mark.mpi
def test_f_nl_squares_the_potential(comm, engine):
    mesh, cosmology = make_mesh(comm, (12, 4, 4), (1000.0, 100.0, 100.0), engine), CosmologySection()
    first, second = density_per_potential(np.array([1, 2]) * 2 * np.pi / 1000, cosmology)
    linear = modes_of(mesh, first * 1e-5 * waves(mesh, (1, 0, 0)))
    found = Primordial(mesh, cosmology).non_gaussian(linear, 100.0)[0]
    assert amplitude(mesh, found, (2, 0, 0)) == pytest.approx(second * 100 * 1e-10 / 2)


def test_poissons_equation_on_the_largest_scales_of_a_matter_universe():
    found = density_per_potential(np.array([1e-5]), CosmologySection(omega_m=1.0, redshift=1.0))
    assert found == pytest.approx(2 / 3 * (1e-5 * 2997.92458) ** 2 / 2, rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("axis", [0, 2])
def test_a_projection_is_the_weighted_sum_along_the_line_of_sight(comm, engine, tmp_path, axis):
    settings = "data.kernel=kernel.txt", f"model.line_of_sight={'xyz'[axis]}"
    analysis = analysis_of(comm, *settings, folder=survey_files(comm, tmp_path), engine=engine)
    mesh, density, depth = (
        analysis.mesh,
        np.random.default_rng(0).standard_normal(SHAPE),
        SIZE[axis] / SHAPE[axis],
    )
    kernel = np.interp(np.arange(SHAPE[axis]) * depth, [0, 40, 120], [0, 0.02, 0.005])
    expected = np.sum(density * along(axis, kernel) * depth, axis, keepdims=True)
    found = gather(mesh, mesh.c2r(analysis.scene.probes[0].observable(modes_of(mesh, density))[0]))
    assert found == pytest.approx(np.broadcast_to(expected, SHAPE))


@pytest.mark.mpi
@pytest.mark.parametrize("settings", [[], ["truth.solver=pm", "truth.steps=3", "truth.particles=[9,10,5]"]])
def test_a_seed_gives_the_same_data_on_any_ranks(comm, engine, settings):
    from mpi4py import MPI

    def data(analysis):
        return gather(analysis.mesh, analysis.source()(Universe((3,), POWER, analysis.values))[0])

    alone = data(analysis_of(MPI.COMM_SELF, *settings))
    assert data(analysis_of(comm, *settings, engine=engine)) == pytest.approx(alone, abs=1e-12)
