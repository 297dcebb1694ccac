"""The halo finder against other codes, and galaxies against their occupation."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from problems import POWER, analysis_of
from support import gather
from unevolve.config.views import source_of
from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import Epoch
from unevolve.mesh.fourier import mu_squared
from unevolve.mesh.spectra import Binning
from unevolve.mocks.fof import friends_of_friends
from unevolve.mocks.halos import find_halos, select
from unevolve.mocks.hod import Halos, Occupation, populate
from unevolve.mocks.universe import Universe

SIZE = (30.0, 24.0, 20.0)
HALOS = ["truth.solver=pm", "halos.particles=32", 'parameters.fit=["bias"]', "data.number_density=5e-4"]


def clumps(size=SIZE):
    """Clumps, some across the faces; and a thread that winds through every rank's slab."""
    rng = np.random.default_rng(2)
    centres = rng.uniform(0, size, (60, 3)) * (rng.random((60, 3)) > 0.2)
    points = np.repeat(centres, rng.integers(3, 150, 60), axis=0)
    points += rng.normal(0, 0.4, points.shape)
    along = np.linspace(1, size[0] - 4, 200)
    thread = np.c_[along, 5 + np.sin(along), np.full(200, 7.0)]
    return np.concatenate([points, thread, rng.uniform(0, size, (3000, 3))]) % size


def ours(comm, points, size, length, least):
    mine = np.arange(comm.rank, len(points), comm.size)
    groups = friends_of_friends(comm, points[mine], mine, size, length, least)
    name, members, mean = (np.concatenate(comm.allgather(column)) for column in groups)
    return (column[np.argsort(name)] for column in (name, members, mean))


@pytest.mark.mpi
@pytest.mark.parametrize("length", [0.3, 0.8])
def test_groups_are_the_connected_components_of_all_close_pairs(comm, length):
    points = clumps()
    pairs = KDTree(points, boxsize=SIZE).query_pairs(length, output_type="ndarray")
    labels = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(points),) * 2))[1]
    _, first, counts = np.unique(labels, return_index=True, return_counts=True)
    name, members, _ = ours(comm, points, SIZE, length, 5)
    assert name.tolist() == first[counts >= 5].tolist() and members.tolist() == counts[counts >= 5].tolist()


@pytest.mark.stack
def test_groups_are_nbodykits():
    from nbodykit.algorithms.fof import FOF
    from nbodykit.source.catalog import ArrayCatalog

    size = (30.0,) * 3
    points = clumps(size)
    source = ArrayCatalog(
        {"Position": points, "Velocity": 0 * points}, BoxSize=np.array(size), comm=MPI.COMM_SELF
    )
    theirs = FOF(source, 0.3, nmin=9, absolute=True).find_features()
    lengths, centres = (np.array(theirs[name])[1:] for name in ("Length", "CMPosition"))
    _, members, mean = ours(MPI.COMM_SELF, points, size, 0.3, 10)
    assert sorted(members) == sorted(lengths) and len(members) > 30
    distance, nearest = KDTree(centres.astype(float) % 30, boxsize=30).query(mean)
    compact = members < 200  # the thread is longer than half the box, and has no centre
    assert distance[compact].max() < 1e-3 and (lengths[nearest] == members)[compact].all()


def test_galaxies_follow_their_occupation_and_move_as_the_halo_weighs():
    count, mass = 20000, 1e14
    halos = Halos(np.arange(count), np.full(count, mass), np.zeros((count, 3)))
    galaxies = populate(halos, Occupation(14.0, 0.5, 13.0, 13.3, 1.0), Epoch(Cosmology(0.3), 1.0, 2), (1,))
    satellite = galaxies.position.any(axis=1)
    assert (~satellite).sum() / count == pytest.approx(0.5, abs=0.015)
    numbers = np.bincount(galaxies.name[satellite], minlength=count)
    assert [numbers.mean(), numbers.var()] == pytest.approx([0.5 * 9e13 / 10**13.3] * 2, rel=0.04)
    # Such a halo has a radius of 1.13 Mpc/h, and a dispersion of 437 km/s.
    x, _, z = galaxies.position[satellite].T
    assert np.abs(x).max() == pytest.approx(1.13, rel=0.03)
    assert np.sqrt(z.var() - x.var()) == pytest.approx(4.37, rel=0.02)


def test_velocity_bias_and_assembly_bias():
    count, around = 20000, np.random.default_rng(0).standard_normal((20000, 2))
    halos = Halos(np.arange(count), np.full(count, 1e14), np.zeros((count, 3)), around)
    occupation = Occupation(14.0, 0.5, 15.0, 15.0, 1.0, 0.5, central_speed=0.3, central_assembly=0.1)
    galaxies = populate(halos, occupation, Epoch(Cosmology(0.3), 1.0, 2), (1,))
    assert len(galaxies.name) / count == pytest.approx(0.25, abs=0.01)
    assert galaxies.position.std(0) == pytest.approx([0, 0, 0.3 * 4.37], rel=0.03)
    # The chance is Φ(s x), which gives the hosts a mean x of s √(2 / π (1 + s²)).
    slope = 0.1 * np.sqrt(2) / 0.5
    assert galaxies.surroundings.mean(0) == pytest.approx(
        [slope * np.sqrt(2 / np.pi / (1 + slope**2)), 0], abs=0.035
    )


@pytest.mark.mpi
@pytest.mark.parametrize("hod", [None, (13.5, 0.3, 13.5, 14.3, 1.0, 0.9, 0.2, 1.1, 0.1, -0.1, 0.05)])
def test_halo_mocks_have_the_datas_density_on_any_ranks(comm, hod):
    fields = []
    for ranks in (comm, MPI.COMM_SELF):
        analysis = analysis_of(ranks, *HALOS, "model.redshift_space=true", shape=(8,) * 3, size=(80.0,) * 3)
        config, mesh, universe = analysis.config, analysis.mesh, Universe((3,), POWER, analysis.values)
        halos = find_halos(mesh, source_of(config, "halo").solver, universe, surroundings=bool(hod))
        chosen = np.concatenate(ranks.allgather(select(mesh, halos, universe, 1e-4, 0.2, hod).position))
        fields.append(chosen[np.lexsort(chosen.T)])
    np.testing.assert_allclose(*fields, atol=1e-6)
    assert len(chosen) == pytest.approx(51.2, abs=20 if hod else 1)


def test_halos_form_in_the_dilated_field():
    def halos(*keys, dilate=False):
        analysis = analysis_of(MPI.COMM_SELF, *HALOS, *keys, shape=(8,) * 3, size=(80.0,) * 3)
        mesh, universe = analysis.mesh, Universe((3,), POWER, analysis.values)
        if dilate:  # by hand: each mode times 1 − ε P₂(μ) dlnO/dlnk
            plain = universe.linear
            universe = SimpleNamespace(
                seed=(3,),
                values=universe.values,
                drawn=lambda m: plain(m) * (1 - 0.2 * (1.5 * mu_squared(m, 2) - 0.5)),
            )
        return find_halos(mesh, source_of(analysis.config, "halo").solver, universe, np.ones_like).position

    dilated = halos("parameters.anisotropy=0.2")
    np.testing.assert_allclose(dilated, halos(dilate=True), atol=1e-6)
    assert dilated.shape != halos().shape


@pytest.mark.mpi
def test_shot_noise_has_the_stochasticity_asked_for_and_follows_the_tracer(comm):
    def noise(*keys):
        signals = []
        for density in (1e-3, 1e9):
            tracer = [f"data.number_density={density}", "model.smoothing=0", "parameters.bias=2", *keys]
            analysis = analysis_of(comm, *tracer, shape=(24,) * 3, size=(300.0,) * 3)
            signals += analysis.source().signal(Universe((1,), POWER, analysis.values))
        mesh, shot = analysis.mesh, signals[0] - signals[1]
        bins = Binning(mesh, np.array([0, 0.08, 0.12]))
        return (
            bins.k[:2],
            bins.power(shot)[:2],
            gather(mesh, mesh.c2r(shot)),
            gather(mesh, mesh.c2r(signals[1])),
        )

    k, poisson, shot, density = noise("parameters.stochasticity=1")
    other = noise("parameters.stochasticity=0.5", "parameters.stochasticity_k2=30")[1]
    assert poisson[0] == pytest.approx(900, rel=0.2)
    assert other / poisson == pytest.approx(0.5 + 30 * k**2, rel=0.03)
    dense, thin = density > 0.5, density < -0.3
    assert shot[dense].var() / shot[thin].var() == pytest.approx(
        (1 + density[dense].mean()) / (1 + density[thin].mean()), rel=0.3
    )
