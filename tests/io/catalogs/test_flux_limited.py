"""Nearby catalogues as they are shipped: frames, the Galactic plane, groups and magnitudes."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

from stack_support import common_folder
from unevolve.commands.inspect import config_for
from unevolve.config.data import DataSection
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.io.catalogs.doubts import count_rows, row_doubts
from unevolve.io.catalogs.flux_limited import refined
from unevolve.io.catalogs.plane import mask_of
from unevolve.io.catalogs.targets import read_targets
from unevolve.io.sky.coordinates import directions
from unevolve.io.sky.groups import find_groups, packed_groups, unpacked_groups
from unevolve.io.sky.luminosity import LightWeights
from unevolve.io.tables.names import find_redshifts
from unevolve.parallel import ALONE, on_root
from unevolve.survey.sky.flux_selection import flux_limit, selection_table

C = 299792.458


def sky(rng, count):
    return rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))


def saved(folder, **columns):
    Table(columns).write(folder / "a.csv", overwrite=True)
    return str(folder / "a.csv")


def opened(path, **keys):
    return open_catalog(path, DataSection(catalog=path, **keys).completed(), 1.0)


def redshifts(catalog):
    positions = np.concatenate([piece()[0] for piece in catalog.pieces(100)])
    return Cosmology().redshift_at(np.linalg.norm(positions, axis=1))


@pytest.mark.parametrize(
    ("frame", "speed", "apex"),
    [("heliocentric", 369.8, (264.02, 48.25)), ("local_group", 620, (271.9, 29.6))],
)
def test_a_moving_observers_redshifts_gain_its_speed_toward_its_apex(tmp_path, frame, speed, apex):
    places = SkyCoord(*sky(np.random.default_rng(0), 50), unit="deg")
    path = saved(tmp_path, ra=places.ra.deg, dec=places.dec.deg, cz=np.linspace(3000, 3100, 50))
    gain = C * (redshifts(opened(path, frame=frame)) - redshifts(opened(path)))
    cosine = np.cos(places.separation(SkyCoord(*apex, unit="deg", frame="galactic")).rad)
    np.testing.assert_allclose(gain, 1.01 * speed * cosine, atol=1.0)


def test_a_frame_chooses_its_column_and_without_one_the_choice_is_as_released(tmp_path):
    names = ["czGroupHelio", "Z_CMB", "Z", "zHD", "v_LG", "zHEL"]
    chosen = [find_redshifts(names, frame)[0] for frame in (None, "cmb", "heliocentric", "local_group")]
    assert chosen == ["Z", "Z_CMB", "zHEL", "v_LG"]
    catalog = opened(saved(tmp_path, ra=[1, 2, 3], dec=[1, 2, 3], czHelio=[3000, 4000, 5000]))
    (doubt,) = row_doubts(catalog, count_rows(catalog, slice(None)))
    assert 'data.frame = "heliocentric"' in doubt


def test_the_cut_is_widened_only_where_the_galaxies_keep_away(tmp_path):
    lon, lat = sky(np.random.default_rng(1), 40000)
    kept = np.abs(lat) > np.where((lon < 30) | (lon > 330), 8, 5)
    path = saved(tmp_path, glon=lon[kept], glat=lat[kept], z=np.linspace(0.01, 0.05, kept.sum()))
    mask = mask_of(DataSection(catalog=path, latitude_cut=5.0))
    seen = mask(directions(lon, lat, "galactic")) > 0
    assert np.mean(seen != kept) < 1e-3 < np.mean((np.abs(lat) > 5) != kept) / 5
    assert "widened" in mask.note
    assert not mask_of(DataSection(catalog=path, latitude_cut=10.0)).note


def test_members_go_to_their_groups_mean_with_those_that_approach_us(tmp_path):
    columns = {"ra": [10, 10.1, 10.2, 50, 90, 120], "dec": [5, 5.1, 5, 0, 0, 0], "grp": [7, 7, 7, 0, 0, 9]}
    path = saved(tmp_path, **columns, cz=[-200, 1500, 2300, 4000, 5000, 6000])
    found = C * redshifts(opened(path, groups="grp"))
    np.testing.assert_allclose(found, [1200, 1200, 1200, 4000, 5000, 6000], atol=0.01)


def test_a_column_that_is_not_of_groups_is_refused(tmp_path):
    rng = np.random.default_rng(2)
    ra, dec = sky(rng, 300)
    path = saved(tmp_path, ra=ra, dec=dec, z=rng.uniform(0.01, 0.05, 300), group=rng.integers(1, 4, 300))
    with pytest.raises(InputError, match="too far apart for a group"):
        redshifts(opened(path, groups="group"))


def test_fingers_are_found_and_the_field_is_left_alone():
    rng = np.random.default_rng(3)
    field, middles = (
        directions(*sky(rng, n)) * 100 * np.cbrt(rng.uniform(0.1, 1, (n, 1))) for n in (8000, 50)
    )
    members = middles.repeat(12, 0) + rng.normal(0, 0.3, (600, 3))
    points = np.concatenate([field, members])
    distance = np.linalg.norm(points, axis=1)
    z, ids = (distance + np.r_[np.zeros(8000), rng.normal(0, 3, 600)]) / 2998, np.arange(8600)
    labels = find_groups(points / distance[:, None], z, (z, 1), ALONE, ids, points)[1]
    assert np.mean([np.bincount(each).max() for each in labels[8000:].reshape(50, 12)]) > 10.5
    assert np.mean(np.bincount(labels)[labels[:8000]] > 1) < 0.1


def flux_limited(rng, count, dimming=0.0):
    """Galaxies of a uniform universe to 200 Mpc/h, with Gaussian absolute magnitudes: all, and those seen."""
    z = np.linspace(0, 0.1, 500)
    table = FlatLambdaCDM(100, Cosmology().omega_m).comoving_distance(z).to_value(units.Mpc)
    distance = 200 * np.cbrt(rng.random(count))
    redshift = np.interp(distance, table, z)
    magnitude = (
        rng.normal(-22, 1.2, count) + 25 + 5 * np.log10(distance * (1 + redshift)) + dimming * redshift
    )
    return distance, redshift, magnitude


def selection_of(folder, **keys):
    catalog = opened(str(folder / "a.fits"), magnitude="K", **keys)
    return selection_table(catalog, refined(catalog), Cosmology())


@pytest.mark.mpi
@pytest.mark.parametrize("groups", ["find", "group"])
def test_ranks_share_the_rows_and_find_the_same_groups_and_weights(
    comm, tmp_path_factory, monkeypatch, groups
):
    monkeypatch.setattr("unevolve.io.catalogs.flux_limited._PIECE", 500)
    monkeypatch.setattr("unevolve.io.catalogs.flux_limited.SAMPLE", 2500)
    rng, path = np.random.default_rng(7), common_folder(comm, tmp_path_factory) / "a.fits"
    # Fingers so long that they cross from one rank's shell into the next but one.
    group = np.repeat(np.arange(3100), np.where(np.arange(3100) < 100, 30, 1))
    ra, dec = (angle[group] + rng.normal(0, 0.02, 6000) for angle in sky(rng, 3100))
    z = rng.uniform(0.02, 0.03, 3100)[group] + rng.normal(0, 0.002, 6000)
    table = Table(
        {"ra": ra, "dec": dec.clip(-90, 90), "z": z, "K": rng.normal(11, 1, 6000), "group": group + 1}
    )
    order = rng.permutation(6000)
    on_root(comm, lambda: table[order].write(path))
    catalog = opened(str(path), magnitude="K", groups=groups)
    alone, own = refined(catalog), refined(catalog, comm)
    assert len(own.table) < 1.3 * 6000 / comm.size and len(own.magnitude) == 2000
    joined = np.concatenate(comm.allgather(own.table))
    np.testing.assert_allclose(*(each[np.argsort(each[:, 0])] for each in (joined, alone.table)), rtol=1e-9)
    found, galaxies = unpacked_groups(packed_groups(comm.allgather(own.groups)))
    members = galaxies.group >= 0
    means = np.bincount(galaxies.group[members], galaxies.redshift[members]) / found.members
    assert np.sum(found.members > 24) > 90 and means == pytest.approx(found.redshift)


def test_the_selection_from_magnitudes_ignores_a_shell_of_galaxies_and_finds_the_k_correction(tmp_path):
    rng = np.random.default_rng(4)
    distance, redshift, magnitude = flux_limited(rng, 400_000, dimming=-3.0)
    edges = np.linspace(20, 180, 9)
    true = np.histogram(distance[magnitude < 12], edges)[0] / np.histogram(distance, edges)[0]
    # Twice as dense from 40 to 60 Mpc/h, and half as dense from 20 to 40.
    seen = (magnitude < 12) & (
        rng.random(len(distance)) < np.select([distance < 40, distance < 60], [0.25, 1], 0.5)
    )
    ra, dec = sky(rng, seen.sum())
    Table({"ra": ra, "dec": dec, "z": redshift[seen], "K": magnitude[seen]}).write(tmp_path / "a.fits")
    table = selection_of(tmp_path, luminosity_power=0.0)
    ratio = (
        np.histogram(distance, edges, weights=table(distance))[0] / np.histogram(distance, edges)[0] / true
    )
    assert np.ptp(np.log(ratio)) < 0.25  # the counts are out by a factor of 4, and 1.4 in the logarithm
    assert flux_limit(magnitude[seen]) == pytest.approx(12, abs=0.01)
    assert flux_limit(magnitude) is None


def test_the_selection_is_level_as_far_as_the_faintest_galaxy_is_seen(tmp_path):
    rng = np.random.default_rng(6)
    distance, redshift, magnitude = flux_limited(rng, 200_000)
    seen = (magnitude < 12) & (magnitude - 5 * np.log10(distance * (1 + redshift)) < 25 - 23.5)
    ra, dec = sky(rng, seen.sum())
    Table({"ra": ra, "dec": dec, "z": redshift[seen], "K": magnitude[seen]}).write(tmp_path / "a.fits")
    table = selection_of(tmp_path)
    np.testing.assert_allclose(table(np.array([25, 50, 75])), table(np.array(100)), rtol=0.05)


def test_a_wall_and_a_blurred_end_do_not_pass_for_dimming_where_little_is_lost(tmp_path):
    rng = np.random.default_rng(8)
    distance, redshift, magnitude = flux_limited(rng, 400_000)
    bright = magnitude - 5 * np.log10(distance * (1 + redshift)) < 25 - 23.7
    seen = bright & (magnitude < 12) & (distance + rng.normal(0, 4, len(distance)) < 185)
    seen &= rng.random(len(seen)) < np.where(np.abs(distance - 125) < 8, 1, 0.87)
    ra, dec = sky(rng, seen.sum())
    Table({"ra": ra, "dec": dec, "z": redshift[seen], "K": magnitude[seen]}).write(tmp_path / "a.fits")
    table, shell = selection_of(tmp_path, luminosity_power=0.0), bright & (np.abs(distance - 160) < 8)
    found = table(distance[shell]).mean() / table(np.array(60.0))
    assert found == pytest.approx(np.mean(magnitude[shell] < 12), rel=0.1)


@pytest.mark.parametrize(("dense", "source"), [((0, 25), "magnitudes"), ((70, 90), "data")])
def test_init_takes_a_supercluster_about_us_for_real_and_a_far_shell_for_a_fault(tmp_path, dense, source):
    rng = np.random.default_rng(9)
    distance, redshift, magnitude = flux_limited(rng, 300_000)
    chance = np.where((distance > dense[0]) & (distance < dense[1]), 1, 0.3)
    seen = (magnitude < 11.5) & (rng.random(len(distance)) < chance)
    ra, dec = sky(rng, seen.sum())
    path = saved(tmp_path, ra=ra, dec=dec, z=redshift[seen], Kmag=magnitude[seen])
    assert f'nz = "{source}"' in config_for(path, ["data.latitude_cut=0"], "maps")


def test_weighted_counts_have_poissons_variance_at_every_depth():
    _, redshift, magnitude = flux_limited(np.random.default_rng(5), 200_000)
    redshift, magnitude = redshift[magnitude < 12], magnitude[magnitude < 12]
    weight = LightWeights.of(magnitude, redshift, 1.0)(magnitude, redshift)
    sums = [np.histogram(redshift, np.linspace(0.01, 0.06, 6), weights=weight**n)[0] for n in (1, 2)]
    np.testing.assert_allclose(*sums, rtol=0.1)
    near = np.argsort(np.abs(redshift - 0.03))[:100]
    assert np.polyfit(magnitude[near], np.log10(weight[near]), 1)[0] == pytest.approx(-0.4, abs=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "name,RA,DEC,zHD,zCMB,zHEL\nSN 11a,150,2,0.5,0.02,0.4\nSN b,10,-30,0.5,,0.4\nc,200,45,0.5,0.03,0.4\n",
        "\ufeffra;dec;cz\r\n150;2;5995,84916\r\n10;-30;-999\r\n200;45;8993,77374\r\n",
        "10:00:00 +02:00:00 0.02\n00:40:00 -30:00:00 0\n13:20:00 +45:00:00 0.03\n",
    ],
)
def test_rows_are_read_in_order_and_none_is_left_out(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, newline="")
    targets = read_targets(tmp_path / "a.csv", DataSection(), {})
    np.testing.assert_allclose(targets.redshift, [0.02, np.nan, 0.03])
    np.testing.assert_allclose(
        targets.sight, directions(np.array([150, 10, 200]), np.array([2, -30, 45])), atol=1e-9
    )


def test_cosmicflows_is_on_the_sky(outside_data):
    targets = read_targets(outside_data / "local" / "CF3_group_catalog.dat", DataSection(), {})
    assert 'galactic angles and cz in the frame "heliocentric"' in targets.reading
    assert np.sum((targets.redshift * C > 2000) & (targets.redshift * C < 10000)) == pytest.approx(
        6050, abs=10
    )
