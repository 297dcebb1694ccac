"""Catalogues on the sky: their columns, masks and selection, and a whole small run."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from mpi4py import MPI

import unevolve
from problems import measured
from stack_support import common_folder
from support import gather
from unevolve.commands.inspect import config_for
from unevolve.config import config_from_dict, load_config
from unevolve.config.data import DataSection
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.forward.dynamics import as_observed, sublattices
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.io.sky.coordinates import angles, directions
from unevolve.io.sky.masks import read_mask
from unevolve.mocks.universe import Universe
from unevolve.parallel import on_root
from unevolve.survey.measure import measure
from unevolve.survey.sky.radial import read_nz
from unevolve.workflow.analysis import Analysis

BOX = {"size": [300.0, 320.0, 280.0], "mesh": [15, 16, 14], "origin": [-30.0, -160.0, -40.0]}


def inside(ra, dec):
    return (np.abs((ra + 180) % 360 - 180) < 30) & (dec > 0) & (dec < 50)


def even_points(count, seed):
    """RA, Dec and z of an unclustered sample, whose density halves with distance."""
    rng = np.random.default_rng(seed)
    ra, dec = (
        rng.uniform(-30, 30, count) % 360,
        np.degrees(np.arcsin(rng.uniform(0, np.sin(np.radians(50)), count))),
    )
    distance = np.cbrt(rng.uniform(60**3, 220**3, count))
    kept = rng.random(count) < 2 ** (-(distance - 60) / 160)
    return ra[kept], dec[kept], Cosmology(0.3075).redshift_at(distance[kept])


def write_map(path, nside=32, order="ring", galactic=False):
    sky = (
        HEALPix(nside, order, "galactic" if galactic else "icrs")
        .healpix_to_skycoord(np.arange(12 * nside**2))
        .icrs
    )
    values = np.where(inside(sky.ra.deg, sky.dec.deg), 1, -1.6375e30).astype("f4")
    unit = fits.BinTableHDU.from_columns([fits.Column("T", "1024E", array=values.reshape(-1, 1024))])
    unit.header.update(ORDERING=order.upper(), NSIDE=nside, COORDSYS="G" if galactic else "C")
    unit.writeto(path)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = common_folder(MPI.COMM_WORLD, tmp_path_factory)

    def write():
        for name, count, seed in (("data", 6000, 1), ("randoms", 200_000, 2), ("dense", 400_000, 3)):
            Table(even_points(count, seed), names=("RA", "DEC", "Z")).write(folder / f"{name}.fits")
        np.savetxt(
            folder / "cells.txt", [(ra % 360, dec) for ra in range(-30, 30, 2) for dec in range(0, 50, 2)]
        )
        distance = np.linspace(60, 220, 50)
        np.savetxt(folder / "nz.txt", np.c_[Cosmology(0.3075).redshift_at(distance), 2 ** (-distance / 160)])

    on_root(MPI.COMM_WORLD, write)
    return folder


def config_in(folder, *keys):
    tables = {
        "box": BOX,
        "cosmology": {"power": "power.txt", "redshift": 0.05},
        "model": {"smoothing": 0.0, "likelihood": "poisson", "redshift_space": True},
        "truth": {"steps": 2},
        "data": {"noise_power": 0.0},
        "bins": {"width": 0.05, "k_max": 0.1},
        "optimizer": {"tolerance": 0.05},
        "run": {"precision": "double"},
    }
    return config_from_dict(tables, folder, keys)


def points(path, **keys):
    positions, weights = open_catalog(path, DataSection(**keys), 0.7).pieces(10**6)[0]()
    return positions if weights is None else np.c_[positions, weights]


def test_every_spelling_of_the_sky_gives_astropys_positions(tmp_path):
    ra, dec, z = even_points(200, 0)
    sky = SkyCoord(ra, dec, unit="deg")
    expected = sky.cartesian.xyz.value.T * Cosmology(0.3075).comoving_distance(z)[:, None]
    Table([ra, dec, z], names=("RA", "Dec", "Z")).write(tmp_path / "a.fits")
    Table([sky.galactic.l.deg, sky.galactic.b.deg, z * 299792.458], names=("GLON", "GLAT", "cz")).write(
        tmp_path / "b.csv"
    )
    Table([z, sky.ra.radian, sky.dec.radian], names=("z", "ra", "dec"), units=(None, "rad", "rad")).write(
        tmp_path / "c.fits"
    )
    for name in ("a.fits", "b.csv", "c.fits"):
        np.testing.assert_allclose(points(tmp_path / name), expected, atol=1e-6)
    np.savetxt(tmp_path / "d.txt", np.c_[ra, dec, z])
    assert 'coordinates = "equatorial"' in config_for(tmp_path / "d.txt")


@pytest.mark.parametrize(
    ("weights", "total"),
    [
        ({"WEIGHT_SYSTOT": 1.1, "WEIGHT_CP": 2.0, "WEIGHT_NOZ": 3.0, "WEIGHT_FKP": 0.2}, 4.4),
        ({"WEIGHT_SYSTOT": 1.1, "WEIGHT_CP": 1.5, "WEIGHT_NOZ": 1.2}, 1.98),
        ({"WEIGHT": 1.3, "WEIGHT_COMP": 2.0, "WEIGHT_FKP": 0.2}, 1.3),
        ({"WEIGHT_COMP": 2.0, "WEIGHT_SYS": 0.9, "WEIGHT_ZFAIL": 1.1}, 1.98),
    ],
)
def test_weights_follow_boss_eboss_and_desi(tmp_path, weights, total):
    Table([{"RA": 1.0, "DEC": 2.0, "Z": 0.5, **weights}]).write(tmp_path / "a.fits")
    assert points(tmp_path / "a.fits")[0, 3] == pytest.approx(total)
    unused = open_catalog(tmp_path / "a.fits", DataSection(), 0.7).columns.unused_weights
    assert unused == ("weight_fkp",) * ("WEIGHT_FKP" in weights)


@pytest.mark.parametrize("options", [{}, {"order": "nested"}, {"galactic": True}, None])
def test_every_kind_of_mask_is_the_same_footprint(folder, tmp_path, options):
    if options is not None:
        write_map(tmp_path / "mask.fits", **options)
    mask = read_mask(str(folder / "cells.txt" if options is None else tmp_path / "mask.fits"))
    ra, dec = np.random.default_rng(0).uniform([0, -90], [360, 90], (20000, 2)).T
    assert np.mean((mask(directions(ra, dec)) > 0) != inside(ra, dec)) < 0.003


def test_named_columns_of_cells_and_of_nz_may_come_in_any_order(tmp_path):
    (tmp_path / "cells.csv").write_text("Completeness,Dec,RA\n0.5,10,40\n0.75,11,40\n")
    seen = read_mask(str(tmp_path / "cells.csv"))(directions(np.full(3, 40.5), np.array([10.5, 11.5, 12.5])))
    assert seen.tolist() == [0.5, 0.75, 0]
    (tmp_path / "nz.csv").write_text("sample,nbar,z\nLRG,0.002,0.1\nLRG,0.001,0.2\n")
    assert read_nz(str(tmp_path / "nz.csv"), Cosmology(0.3))(
        Cosmology(0.3).comoving_distance(0.2)
    ) == pytest.approx(0.001)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "keys", [["mask=cells.txt"], ["mask=cells.txt", "nz=nz.txt"], ["randoms=randoms.fits", "nz=randoms"]]
)
@pytest.mark.slow
def test_even_data_and_even_mocks_are_flat_out_to_the_edges(comm, folder, keys):
    # The mock's lattice must resolve the edge better than these data do, with 700 points in a cell.
    lattice = "truth.particles=[90, 96, 84]", "truth.force_mesh=[15, 16, 14]"
    config = config_in(folder, "data.catalog=dense.fits", *lattice, *(f"data.{k}" for k in keys))
    analysis = Analysis(config, comm)
    mesh, (survey,) = analysis.mesh, analysis.scene.probes
    mock = analysis.source()(Universe((1,), lambda k: 1e-9 * np.ones_like(k), analysis.values))[0]
    selection, edge = gather(mesh, survey.selection), gather(mesh, survey.sky.coverage) < 0.8
    noise = []
    for field in (measured(analysis, (1,))[0], mesh.c2r(mock)):
        pulls = gather(mesh, field) * np.sqrt(selection * survey.number_density * 20**3 / (8 / 27))
        noise.append([np.sqrt(np.mean(pulls[(selection > 0) & where] ** 2)) for where in (edge, ~edge)])
    assert noise[0] == pytest.approx(noise[1], rel=0.25) and noise[0][1] < 2.1


@pytest.mark.mpi
def test_the_window_and_its_coverage_are_sums_over_eight_points_in_each_fine_cell(comm, folder):
    config = config_in(folder, "data.catalog=data.fits", "data.mask=cells.txt")
    sky = Analysis(config, comm).scene.probes[0].sky
    window, coverage = 0, 0
    for points in sublattices(sky.fine):
        places = np.stack(as_observed(points, sky.origin), -1)
        distance = np.linalg.norm(places, axis=-1)
        window += inside(*angles(places)) * (distance > sky.near) * (distance <= sky.far) / 8
        coverage += sky.mesh.route(points, "cic").paint(sky.fine.route(points, "cic").readout(sky.window)) / 8
    np.testing.assert_array_equal(sky.window, window)
    np.testing.assert_allclose(sky.coverage, coverage, atol=1e-12)
    assert gather(sky.mesh, sky.coverage).max() == pytest.approx(1)


def test_another_catalogue_is_read_without_the_randoms(folder, tmp_path):
    for name in ("data.fits", "randoms.fits"):
        shutil.copy(folder / name, tmp_path)
    keys = "data.catalog=data.fits", f"data.randoms={tmp_path / 'randoms.fits'}"
    (probe,) = Analysis(config_in(folder, *keys), MPI.COMM_SELF).scene.probes
    own = measure(probe, probe.open(probe.tracer), (1,))[0]
    del probe.sky  # as in a probe that is restored from its stored selection
    (tmp_path / "randoms.fits").unlink()
    other = probe.open(replace(probe.tracer, catalog=str(tmp_path / "data.fits")))
    np.testing.assert_array_equal(measure(probe, other, (1,))[0], own)
    assert other.observed_count() == pytest.approx(probe.source.observed_count())


def test_mocks_lose_the_radial_modes_that_the_data_lose(folder):
    analysis = Analysis(config_in(folder, "data.catalog=data.fits", "data.mask=cells.txt"), MPI.COMM_SELF)
    (survey,) = analysis.scene.probes
    mock = analysis.source()(Universe((1,), lambda k: 3000 * np.ones_like(k), analysis.values))[0]
    for field in (measured(analysis, (1,))[0], analysis.mesh.c2r(mock)):
        sums = np.bincount(survey.shells.ravel(), (field * survey.selection).ravel())
        assert len(sums) > 5 and np.abs(sums).max() < 1e-6 * survey.selection.sum()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["box.size=[200, 320, 280]", "data.mask=cells.txt"], "wrap around"),
        (["box.origin=[100, -160, -40]", "data.randoms=randoms.fits"], "wrap around"),
        (
            ["data.mask=cells.txt", "data.coordinates=galactic", 'data.position=["RA","DEC","Z"]'],
            "leaves out",
        ),
        (["box.origin="], "periodic box"),
        ([], "needs its footprint"),
    ],
)
def test_a_survey_that_does_not_fit_is_refused(folder, keys, message):
    with pytest.raises(InputError, match=message):
        _ = Analysis(config_in(folder, "data.catalog=data.fits", *keys), MPI.COMM_SELF).scene.probes


def test_init_holds_the_survey_with_a_margin(folder, tmp_path):
    (tmp_path / "a.toml").write_text(
        config_for(folder / "data.fits", [f"data.randoms={folder / 'randoms.fits'}"])
    )
    config, positions = load_config(tmp_path / "a.toml"), points(folder / "data.fits")
    gaps = [
        positions.min(0) - config.box.origin,
        np.add(config.box.origin, config.box.size) - positions.max(0),
    ]
    assert 25 < np.min(gaps) <= np.max(gaps) < 55
    assert 0.04 < config.cosmology.redshift < 0.065 and config.model.redshift_space


@pytest.mark.mpi
@pytest.mark.slow
def test_a_run_is_the_same_on_any_ranks_and_outlives_a_broken_figure(comm, folder, monkeypatch):
    monkeypatch.setattr("unevolve.report.bandpowers._fisher", lambda *_: [][0])
    keys = ["data.mask=cells.txt", "data.nz=nz.txt", "data.number_density=1e-3", "estimator.mocks=4"]
    config = config_in(folder, *keys, "parameters.bias=1.5", "parameters.fingers_of_god=9")
    result = unevolve.run(config, folder / "together", overrides=[f"run.ranks_per_task={comm.size}"])
    assert result.geometry == BOX
    assert len(list((folder / "together" / "checkpoints").glob("fisher-0-*"))) == 4
    page = (folder / "together" / "report.html").read_text("utf-8")
    assert page.count("could not be drawn") == 1 and (folder / "together" / "figures" / "wedges.png").exists()
    if comm.size > 1:
        monkeypatch.setattr("unevolve.report.page.report_files", lambda _: {"report.html": b""})
        alone = on_root(comm, lambda: unevolve.run(config, folder / "alone", comm=MPI.COMM_SELF).power)
        assert np.abs((result.power - alone) / result.error).max() < 0.05


@pytest.mark.slow
def test_the_errors_of_a_survey_cover(folder, tmp_path, no_figures):
    """With the config that `init` writes, on a clustered catalogue."""
    shutil.unpack_archive(Path(__file__).parents[1] / "store" / "runs" / "format1-survey.tar.gz", tmp_path)
    keys = [f"data.mask={tmp_path / 'cells.txt'}", "box.mesh=16"]
    (tmp_path / "a.toml").write_text(config_for(tmp_path / "galaxies.csv", keys))
    unevolve.run(
        tmp_path / "a.toml",
        tmp_path / "a",
        overrides=["validation.trials=40", "validation.resolution_pairs=0"],
    )
    found = json.loads((tmp_path / "a" / "validation.json").read_text())["bandpowers"]
    # The trials are at the centres of the tracer model's priors, so they lack that part of the errors.
    assert found["rms"] == pytest.approx(found["least_rms"], rel=0.25)
