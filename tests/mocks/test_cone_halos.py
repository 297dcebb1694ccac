"""A mock survey's distances against astropy's, and halos through its selection."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from mpi4py import MPI

from problems import POWER, analysis_of
from stack_support import common_folder
from support import gather
from unevolve.config.parameters import DILATIONS
from unevolve.config.views import source_of
from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import lattice
from unevolve.mesh.algebra import mean
from unevolve.mocks.distances import Placing, placed
from unevolve.mocks.halos import find_halos
from unevolve.mocks.hod import Halos
from unevolve.mocks.thinning import Thinning
from unevolve.mocks.universe import Universe
from unevolve.parallel import on_root

ORIGIN, SIZE = np.array([1150.0, -200, -50]), (400.0, 400.0, 400.0)
FREE = "cosmology.free=['omega_m']", "estimator.mocks=32", "estimator.row_mocks=4"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = common_folder(MPI.COMM_WORLD, tmp_path_factory)

    def write():
        np.savetxt(folder / "patch.txt", [(ra % 360, dec) for ra in range(-5, 5) for dec in range(1, 11)])
        np.savetxt(folder / "falling.txt", [[0.47, 3e-4], [0.55, 1e-4]])

    on_root(MPI.COMM_WORLD, write)
    return folder


def survey(comm, folder, *keys):
    own = [f"box.origin={ORIGIN.tolist()}", "cosmology.redshift=0.5", "model.redshift_space=true"]
    own += ["data.mask=patch.txt", "data.nz=falling.txt", "data.number_density=2e-4", "model.smoothing=0"]
    return analysis_of(comm, *own, *keys, folder=folder, shape=(20,) * 3, size=SIZE)


def test_points_are_listed_where_the_fiducial_cosmology_puts_their_redshifts(folder):
    placing = Placing.of(survey(MPI.COMM_SELF, folder, *FREE).values.updated({"omega_m": 0.4}))
    redshifts, direction = np.array([0.48, 0.5, 0.54]), np.array([0.96, 0, 0.28])
    true, listed = (
        np.outer(direction, FlatLambdaCDM(100, omega_m).comoving_distance(redshifts).value)
        for omega_m in (0.4, Cosmology().omega_m)
    )
    start = true / placing.scale - ORIGIN[:, None]
    np.testing.assert_allclose(start + placing(start)[0] + ORIGIN[:, None], listed, atol=0.02)
    assert np.abs(placing(np.full((3, 1), 200.0))[0]).max() < 1.5 < 1300 * (1 - placing.scale) / 20


@pytest.mark.mpi
def test_dilations_stretch_each_way_and_keep_the_density_even(comm, folder):
    analysis = survey(comm, folder, *FREE)
    values = analysis.values.updated({"alpha_parallel": 1.06, "alpha_perpendicular": 1.02})
    centre = np.array([Cosmology().comoving_distance(0.5), 0, 0]) - ORIGIN
    points = (centre + np.vstack([np.zeros(3), np.eye(3)])).T
    moved = (points + Placing.of(values)(points)[0]) / Placing.of(values).scale
    assert np.diag(moved[:, 1:] - moved[:, :1]) == pytest.approx(1 / np.array([1.06, 1.02, 1.02]), abs=3e-3)

    mesh, fine = analysis.mesh, analysis.mesh.resized((40,) * 3)
    particles, mass, gain = placed(fine, lattice(fine, [np.zeros(fine.cells.shape)] * 3), None, values)
    even, bare = (gather(mesh, mesh.route(particles, "cic").paint(m))[3:17, 3:17, 3:17] for m in (mass, None))
    assert even.mean() == pytest.approx(1, abs=3e-3) and bare.mean() == pytest.approx(1.06 / 1.02, abs=0.01)
    assert gain == pytest.approx(mean(fine, mass)) and Placing.of(analysis.values) is None


def test_a_stretch_that_is_the_same_each_way_moves_the_spectrum_and_no_structure(folder):
    analysis, (along, across) = survey(MPI.COMM_SELF, folder, *FREE), DILATIONS
    mesh, values = analysis.mesh, analysis.values.updated({along: 1.05, across: 1.05})
    assert np.abs(Placing.of(values)(np.array([[50.0, 350]] * 3))[0]).max() < 0.01
    plain, far = (
        Universe((0,), lambda k: (k > 0) / np.maximum(k, 1e-3) ** 2, v) for v in (analysis.values, values)
    )
    # A true wavenumber is listed 1.05 times higher, and a volume 1.05³ times smaller.
    np.testing.assert_allclose(far.drawn(mesh), plain.drawn(mesh) * np.sqrt(1.05**2 / 1.05**3), rtol=1e-5)


@pytest.mark.mpi
def test_an_even_sample_is_thinned_to_the_selection_with_its_shot_noise(comm, folder):
    analysis = survey(comm, folder)
    mesh, (probe,), rng = analysis.mesh, analysis.scene.probes, np.random.default_rng(0)
    thinning, fields = Thinning.of(probe), []
    count = round(thinning.density * mesh.box.volume)
    for number in range(3):
        points = Halos(np.arange(count), np.ones(count), rng.uniform(0, 400, (count, 3)))
        mine = points.at(np.arange(comm.rank, count, comm.size))
        fields.append(
            gather(mesh, thinning.counts(mine, None, Universe((0,), POWER, analysis.values), (number,)))
        )
    selection = gather(mesh, probe.selection)
    seen = selection > 0
    # CIC leaves 8/27 of Poisson's variance in a cell.
    pulls = (np.array(fields) - selection)[:, seen] / np.sqrt(selection[seen] * (8 / 27) / (2e-4 * 20**3))
    assert abs(pulls.mean()) < 0.12 and pulls.std() == pytest.approx(1, abs=0.2)


def test_far_from_the_observer_the_cone_has_the_halos_of_a_box(tmp_path):
    """At z = 0.5, 60 Mpc/h span little time and little sky."""
    np.savetxt(tmp_path / "patch.txt", [(0, 89), (1, 89)])
    keys = ["truth.solver=pm", "halos.particles=32", "parameters.fit=['bias']", "data.number_density=5e-4"]
    keys += ["model.redshift_space=true", "cosmology.redshift=0.5"]
    depth = float(Cosmology().comoving_distance(0.5))
    on_sky = [f"box.origin=[-30, -30, {depth - 30}]", "data.mask=patch.txt", "data.nz=none.txt"]
    found = []
    for more in ([], [*on_sky, "data.redshift_range=[0.499, 0.501]"]):
        analysis = analysis_of(MPI.COMM_SELF, *keys, *more, folder=tmp_path, shape=(8,) * 3, size=(60.0,) * 3)
        solver = source_of(analysis.config, "halo").solver
        halos = find_halos(analysis.mesh, solver, Universe((3,), POWER, analysis.values))
        found.append(halos.at(np.argsort(-halos.mass)[:30]))
    apart = (found[0].position[:15, None] - found[1].position + 30) % 60 - 30
    assert np.median(np.linalg.norm(apart, axis=2).min(1)) < 0.15 < 1 < found[1].shift.std()
