"""Surveys that need a cut, or a warning: several flux limits, failed redshifts, and too few galaxies."""

import tomllib

import numpy as np
import pytest
from astropy.table import Table

from unevolve.commands.inspect import config_for
from unevolve.config.data import DataSection
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.io.catalogs.depths import depths_of, uneven_depth
from unevolve.io.catalogs.doubts import count_rows, failed_flags, row_doubts
from unevolve.io.sky.coordinates import directions
from unevolve.io.sky.masks import pixels_of

KEYS = ["data.latitude_cut=5", "box.mesh=16"]


def galaxies(count, limit=lambda ra, dec: 12.5, seed=0):
    """With Euclid's counts, down to a limit that depends on the angles."""
    rng = np.random.default_rng(seed)
    ra, dec = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    magnitude = np.round(12.5 + np.log10(rng.random(count)) / 0.6, 2)
    cz = 12000 * 10 ** (0.2 * (magnitude - 12.5 + rng.normal(0, 0.5, count)))
    return Table({"ra": ra, "dec": dec, "cz": cz, "Kmag": magnitude})[magnitude <= limit(ra, dec)]


def depths(table):
    pixels = pixels_of(directions(table["ra"], table["dec"], "equatorial"), 64)
    return depths_of("K", np.array(table["Kmag"]), pixels)


def saved(folder, table):
    table.write(folder / "a.csv", overwrite=True)
    return str(folder / "a.csv")


def doubts(path, **keys):
    catalog = open_catalog(path, DataSection(catalog=path, **keys).completed(), 1.0)
    counts = count_rows(catalog, slice(None))
    return [flag.text for flag in failed_flags(counts)], " ".join(row_doubts(catalog, counts))


@pytest.mark.parametrize(
    ("limit", "common"),
    [
        (lambda ra, dec: np.where(dec > 0, 12.5, 11.5), 11.5),
        (lambda ra, dec: np.where(np.abs(dec) < 10, 11.75, 12.5), 11.75),
        (lambda ra, dec: np.where((ra < 40) & (dec > 20), 12.5, 11.8), 11.8),
        (lambda ra, dec: np.where(ra < 180, 12.5, 12.25), 12.25),
        (lambda ra, dec: np.select([dec > 20, dec > -20], [12.5, 12.0], 11.3), 11.3),
        (lambda ra, dec: np.where(ra // 30 % 2, 12.5, 11.5), 11.5),
    ],
)
def test_the_limit_that_the_whole_sky_reaches_is_found(limit, common):
    for seed in range(3):
        found = depths(galaxies(30000, limit, seed))
        assert found.sharp and found.common == pytest.approx(common, abs=0.021)


@pytest.mark.parametrize("count", [10, 1000, 30000])
def test_one_limit_is_not_taken_for_several(count):
    assert [depths(galaxies(count, seed=seed)) for seed in range(3)] == [None] * 3


def test_the_clusters_of_2mrs_are_not_taken_for_another_limit(outside_data):
    path = str(outside_data / "local" / "2MRS_group_member_catalog.dat")
    catalog = open_catalog(path, DataSection(catalog=path, magnitude="Ks").completed(), 1.0)
    assert uneven_depth(catalog, any_band=True) is None


def test_init_cuts_to_the_common_limit_and_a_run_without_the_cut_is_warned(tmp_path):
    table = galaxies(20000, lambda ra, dec: np.where(dec > 0, 12.5, 11.5))
    table["q_cz"] = np.where(np.arange(len(table)) % 10, 4, 2)
    text = config_for(path := saved(tmp_path, table), KEYS, "maps")
    assert tomllib.loads(text)["data"]["keep"] == ["q_cz >= 3", "Kmag <= 11.5"]
    assert "ends at 11.5 over part of the sky and at 12.5 elsewhere" in text
    assert (
        'data.keep = ["q_cz >= 3", "Kmag <= 11.5"]' in doubts(path, magnitude="Kmag", keep=("q_cz >= 3",))[1]
    )
    assert "flux limit" not in doubts(path, magnitude="Kmag", keep=("Kmag <= 11.5",))[1]


@pytest.mark.parametrize(
    ("name", "values", "known"),
    [
        *((name, [4, 4, 3, 2], True) for name in ("q_cz", "Qcz", "cz_quality", "qual_z", "ZQ")),
        *((name, [4, 4, 3, 2], False) for name in ("q_HRV", "f_cz", "q_Vhel", "czflag", "quality_flag")),
        ("q_z", [1, 1, 1, 0], False),
    ],
)
def test_a_quality_is_applied_if_its_scale_is_known_and_is_named_if_not(tmp_path, name, values, known):
    table = galaxies(40)
    table[name] = values * 10
    keep, text = doubts(saved(tmp_path, table))
    assert keep == [f"{name} >= 3"] * known and (f"The flag {name} " in text) != known


def test_ten_galaxies_draw_a_warning(tmp_path):
    assert "CHECK: Only 10 points" in config_for(
        saved(tmp_path, galaxies(10)), ["data.latitude_cut=0", KEYS[1]], "maps"
    )
