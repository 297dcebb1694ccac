"""A turned box, mock catalogues, redshift errors, and the wedges' projection."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from mpi4py import MPI

import unevolve
from problems import measured
from stack_support import common_folder
from support import gather
from unevolve.config import config_from_dict
from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import lattice
from unevolve.io.sky.coordinates import angles, directions
from unevolve.io.sky.placement import axes_of
from unevolve.mocks import shot_noise
from unevolve.parallel import on_root
from unevolve.report.survey import unrolled
from unevolve.store.rundir import RunDirectory
from unevolve.survey.redshift_errors import scattered
from unevolve.workflow.analysis import Analysis

ROTATION = [200.0, 70.0, 35.0]
TABLES = {
    "box": {"size": [240.0, 160.0, 160.0], "mesh": [24, 10, 10], "origin": [680.0, -80.0, -80.0]},
    "cosmology": {"redshift": 0.28},
    "model": {"smoothing": 0.0, "likelihood": "poisson", "redshift_space": True},
    "data": {"catalog": "data0.fits", "randoms": "randoms0.fits", "noise_power": 0.0},
    "run": {"precision": "double"},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One survey about RA 0 and Dec 0, and the same carried to `ROTATION` by astropy."""
    folder, rng = common_folder(MPI.COMM_WORLD, tmp_path_factory), np.random.default_rng(0)

    def write():
        turned = SkyCoord(*ROTATION[:2], unit="deg").skyoffset_frame(rotation=-ROTATION[2] * units.deg)
        for name, count in (("data", 2000), ("randoms", 40_000)):
            lon, lat, distance = rng.uniform([-3, -2, 710], [3, 2, 880], (count, 3)).T
            z, there = Cosmology().redshift_at(distance), SkyCoord(lon, lat, unit="deg", frame=turned).icrs
            Table([lon % 360, lat, z], names=("RA", "DEC", "Z")).write(folder / f"{name}0.fits")
            Table([there.ra.deg, there.dec.deg, z], names=("RA", "DEC", "Z")).write(folder / f"{name}1.fits")

    on_root(MPI.COMM_WORLD, write)
    return folder


def test_no_rotation_is_the_equatorial_axes():
    np.testing.assert_allclose(axes_of((0, 0, 0)), np.eye(3))
    np.testing.assert_allclose(angles(axes_of(ROTATION)[0]), ROTATION[:2])
    assert np.linalg.det(axes_of(ROTATION)) == pytest.approx(1)


@pytest.mark.mpi
def test_a_turned_box_sees_a_turned_survey_as_the_plain_one(comm, folder):
    fields = []
    for keys in ([], ["data.catalog=data1.fits", "data.randoms=randoms1.fits", f"box.rotation={ROTATION}"]):
        analysis = Analysis(config_from_dict(TABLES, folder, keys), comm)
        (probe,), (field, doubts) = analysis.scene.probes, measured(analysis)
        fields.append([gather(probe.mesh, each) for each in (field, probe.window.coverage)])
        assert not doubts
    (plain, plain_coverage), (turned, turned_coverage) = fields
    # The two differ only in the pixels that outline the randoms.
    assert np.abs(plain_coverage - turned_coverage).max() < 0.15 < plain_coverage.max()
    both = (plain != 0) & (turned != 0)
    assert both.sum() > 0.9 * np.count_nonzero(plain) and np.corrcoef(plain[both], turned[both])[0, 1] > 0.99


def test_a_mock_catalogue_on_the_sky_is_analysed_as_the_data_are(folder, tmp_path, no_figures):
    rows, others = Table.read(folder / "data1.fits"), Table.read(folder / "randoms1.fits")
    for number, own in enumerate([rows[::-1], others[:2000], others[2000:4000]]):
        own.write(tmp_path / f"mock{number}.csv")
    keys = [
        f"data.catalog={folder}/data1.fits",
        f"data.randoms={folder}/randoms1.fits",
        f"box.rotation={ROTATION}",
    ]
    keys += [f"data.mocks={tmp_path}/mock*.csv", "bins.width=0.1", "bins.k_max=0.1", "truth.solver=model"]
    result = unevolve.run(TABLES, tmp_path / "run", overrides=[*keys, "optimizer.max_evaluations=6"])
    run = RunDirectory(tmp_path / "run")
    scores = [
        run.open(task["checkpoint"]).meta["scores"] for task in run.tasks() if "mock-file" in task["name"]
    ]
    np.testing.assert_allclose(scores[0], run.latest("reconstruct").meta["scores"], rtol=1e-6)
    assert result.mocks["count"] == 3 and not np.allclose(scores[0], scores[1], rtol=1e-3, atol=0)


@pytest.mark.parametrize("error", [300.0, 900.0])
def test_redshift_errors_damp_a_radial_wave_as_a_gaussian(folder, error):
    k, found = 2 * np.pi / 48, []
    for keys in ([], [f"data.redshift_error={error}"]):
        keys = [*keys, "data.number_density=1e4", "data.nz=randoms"]
        analysis = Analysis(config_from_dict(TABLES, folder, keys), MPI.COMM_SELF)
        (probe,), source = analysis.scene.probes, analysis.mesh.resized((96, 20, 20))
        particles = lattice(source, [np.zeros(source.cells.shape) for _ in range(3)])
        mass = 1 + 0.1 * np.cos(k * probe.geometry.distance(source))
        field = shot_noise.sample(probe, (0,), source, particles, mass, analysis.values) - 1
        distance = probe.geometry.distance(probe.mesh)
        wave = np.cos(k * distance) * (np.abs(distance - 795) < 48)
        found.append(np.sum(field * wave))
    sigma = error * 1.28 / (100 * np.sqrt(0.3075 * 1.28**3 + 0.6925))  # c σ_z / H
    assert found[1] / found[0] == pytest.approx(np.exp(-((k * sigma) ** 2) / 2), abs=0.03)

    points = np.tile([0.0, 0.0, Cosmology().comoving_distance(0.28)], (20000, 1))
    steps = scattered(probe, points, (1,), np.arange(len(points))) - points
    assert steps.std(0) == pytest.approx([0, 0, sigma], rel=0.02)


@pytest.mark.parametrize("declination", [0.0, -50.0, 85.0])
def test_a_wedge_keeps_lengths_at_any_declination(declination):
    ra, distance = np.array([30.0, 30.1]), np.array([1000.0, 1001.0])
    flat = unrolled(ra, distance, declination)
    true = directions(ra, np.full(2, declination)) * distance[:, None]
    assert np.linalg.norm(flat[:, 1, 1] - flat[:, 0, 0]) == pytest.approx(
        np.linalg.norm(true[1] - true[0]), rel=1e-5
    )
