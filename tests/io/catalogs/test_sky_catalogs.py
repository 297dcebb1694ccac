"""A sky catalogue gives the same points however it was saved."""

import bz2
import gzip
import subprocess
import sys

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from astropy.coordinates import Angle, SkyCoord
from astropy.table import MaskedColumn, Table

from unevolve.commands.inspect import config_for
from unevolve.config.data import DataSection
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.io.catalogs.doubts import angle_doubts, count_rows, row_doubts
from unevolve.io.catalogs.randoms import open_like, weight_doubts
from unevolve.io.description import examine
from unevolve.survey.sky.radial import read_nz

COUNT = 150
RA, DEC, Z = np.random.default_rng(0).uniform([100, -20, 0.02], [220, 40, 0.1], (COUNT, 3)).T
DEC[0] = -0.4  # its sign is on a zero
XYZ = SkyCoord(RA, DEC, unit="deg").cartesian.xyz.value.T * Cosmology().comoving_distance(Z)[:, None]
ONES, NAMES = np.ones(COUNT), [f"G{i}" for i in range(COUNT)]


def opened(path, **keys):
    return open_catalog(path, DataSection(**keys), 0.7)


def points(catalog):
    return np.concatenate([piece()[0] for piece in catalog.pieces(64)])


def text(header, *columns, separator=" "):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return lambda path: path.write_text("\n".join([header, *rows]) + "\n")


def table(units=None, options=None, **columns):
    return lambda path: Table(columns, units=units).write(path, **options or {})


def packed(module, name, write):
    def pack(path):
        write(path.with_name(name))
        path.write_bytes(module.compress(path.with_name(name).read_bytes()))

    return pack


def sexagesimal(separator):
    ra = Angle(RA, "deg").to_string("hour", sep=separator or "hms", precision=5, pad=True)
    return ra, Angle(DEC, "deg").to_string(sep=separator or "dms", precision=4, pad=True, alwayssign=True)


def padded(values, filler):
    """Two rows of `filler` come first for each real one."""
    return [filler] * (2 * COUNT) + list(values)


def parquet(path):
    columns = {
        "name": padded(NAMES, "x"),
        "ra": padded(RA, 1.0),
        "dec": padded(DEC, 1.0),
        "z": padded(Z, None),
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), path, row_group_size=100)


RADIANS = {"ra": np.radians(RA), "dec": np.radians(DEC), "z": Z, "units": {"ra": "rad", "dec": "rad"}}
HOURS = {"RA": RA / 15, "DEC": DEC, "Z": Z}
COLONS, BLANKS = sexagesimal(":"), sexagesimal(" ")
FORMS = {
    "nulls.parquet": parquet,
    "radians.xml": table(options={"format": "votable"}, name=NAMES, **RADIANS),
    "radians.ecsv": table(name=[f"NGC {i}" for i in range(COUNT)], **RADIANS),
    "radians.hdf5": table(options={"path": "a", "serialize_meta": True}, **RADIANS),
    "radians.tbl": table(options={"format": "ipac"}, **RADIANS),
    "hours.fits": table({"RA": "h"}, **HOURS),
    "hours.ecsv": table({"RA": "hourangle"}, **HOURS),
    "hours.txt": text("# RA[hours] Dec[deg] z", *HOURS.values()),
    "hours.csv": text("ra_hours,dec_deg,redshift", *HOURS.values(), separator=","),
    "legend.txt": text("# 1 RA right ascension [rad]\n# 2 DEC [rad]\n# 3 Z", *np.radians([RA, DEC]), Z),
    "units.csv": text("name,RA,DEC,cz\n,h,deg,km/s", NAMES, RA / 15, DEC, Z * 299792.458, separator=","),
    "units.txt": text("name  RA   DEC  z\n      rad  rad", NAMES, *np.radians([RA, DEC]), Z),
    "a.fits.gz": packed(gzip, "b.fits", table(RA=RA, DEC=DEC, Z=Z)),
    "a.csv.bz2": packed(bz2, "b.csv", table(RA=RA, DEC=DEC, Z=Z)),
    "colons.txt": text("# ra dec z", *COLONS, Z),
    "letters.csv": text("ra,dec,z", *sexagesimal(None), Z, separator=","),
    "blanks.fits": table(RA=BLANKS[0], DEC=BLANKS[1], Z=Z),
    "vizier.tsv": text(
        '#Title: a\n\nRAJ2000\tDEJ2000\tzph\tz\n"h:m:s"\t"d:m:s"\t \t \n---\t---\t--\t--',
        *(*BLANKS, Z / 2, Z),
        separator="\t",
    ),
    "bands.csv": table(ra=RA, dec=DEC, z=17 + Z, redshift=Z),
    "faint.fits": table(ra=RA, dec=DEC, z=22 + Z, z_spec=Z),
    "cases.csv": table(ra=RA, dec=DEC, z=17 + Z, Z=Z),
    "fluxes.csv": table(ra=RA, dec=DEC, r=ONES, i=ONES, z=3 + Z, redshift=Z),
    "blank.csv": text("name,ra,dec,z", *map(padded, (NAMES, RA, DEC, Z), ("x", 1, 1, "")), separator=","),
    "masked.ecsv": table(
        ra=padded(RA, 1), dec=padded(DEC, 1), z=MaskedColumn(padded(Z, 1), mask=padded(0 * Z, 1))
    ),
    **{
        f"{filler}.fits": table(RA=padded(RA, 1), DEC=padded(DEC, 1), Z=padded(Z * scale, filler))
        for scale, fillers in {1: (999999, 9.99, 5, -1, np.nan), 299792.458: (9999, 99999, 0)}.items()
        for filler in fillers
    },
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_astropys_positions(tmp_path, name):
    FORMS[name](tmp_path / name)
    catalog = opened(tmp_path / name)
    np.testing.assert_allclose(points(catalog), XYZ, atol=1e-4)
    assert not list(angle_doubts(catalog))


def test_an_unpacked_copy_goes_with_its_process(tmp_path, monkeypatch):
    FORMS["a.fits.gz"](tmp_path / "a.gz")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    code = "import sys, pathlib, unevolve.io.unpacked as u; print(u.unpacked(pathlib.Path(sys.argv[1])))"
    copy = subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.gz"], text=True)
    assert copy.startswith(f"{tmp_path}/unevolve-") and not list(tmp_path.glob("unevolve-*/*/*"))


@pytest.mark.parametrize(
    ("unit", "angles"), [("hours", (RA / 15, DEC)), ("radians", (np.radians(RA), np.radians(DEC)))]
)
def test_unstated_angles_are_doubted_until_a_key_gives_them(tmp_path, unit, angles):
    table(ra=angles[0], dec=angles[1], z=Z)(tmp_path / "a.fits")
    table(ra=RA, dec=DEC, z=Z)(tmp_path / "degrees.fits")
    assert f'angle_unit to "{unit}"' in next(angle_doubts(opened(tmp_path / "a.fits")))
    data = opened(tmp_path / "a.fits", angle_unit=unit)
    for catalog in (data, open_like(tmp_path / "degrees.fits", data.keys, 0.7)):
        np.testing.assert_allclose(points(catalog), XYZ, atol=1e-4)


@pytest.mark.parametrize(
    ("write", "keys", "message"),
    [
        (table({"z": "Mpc"}, ra=RA, dec=DEC, z=3e4 * Z), {}, "z is in Mpc, so it is a distance"),
        (table(ra=RA, dec=DEC, r=3e3 * Z), {"position": ("ra", "dec", "r")}, "is a distance"),
        (table(ra=RA, dec=DEC, z=17 + Z), {}, "like a magnitude"),
        (table(ra=RA, dec=DEC, z=Z), {"angle_unit": "hours"}, "not in hours"),
        (text("ra,dec,z\n1,2", RA, DEC, Z, separator=","), {}, "line 2"),
        (text("", NAMES, RA, DEC, Z), {}, "nor in most rows, which have words such as 'G0'"),
        (lambda path: path.write_bytes(gzip.compress(b"1 2 3\n" * 99)[:-9]), {}, "as a compressed file"),
    ],
)
def test_what_cannot_be_right_is_refused(tmp_path, write, keys, message):
    write(tmp_path / "a.ecsv")
    with pytest.raises(InputError, match=message):
        points(opened(tmp_path / "a.ecsv", **keys))


@pytest.mark.parametrize(
    ("name", "good", "bad", "test"),
    [("ZWARN", 0, 4, "== 0"), ("NQ", 4, 2, ">= 3"), ("ZCAT_PRIMARY", True, False, "> 0")],
)
def test_flagged_rows_are_named_and_init_leaves_them_out(tmp_path, name, good, bad, test):
    path = tmp_path / "a.csv"
    table(ra=padded(RA, 150), dec=padded(DEC, 1), z=np.tile(Z, 3), **{name: padded([good] * COUNT, bad)})(
        path
    )
    (doubt,) = row_doubts(opened(path), count_rows(opened(path), slice(None)))
    assert doubt.startswith("300 of the 450") and f'keep = ["{name} {test}"]' in doubt
    assert f'\nkeep = ["{name} {test}"]' in config_for(path)
    np.testing.assert_allclose(points(opened(path, keep=(f"{name} {test}",))), XYZ, atol=1e-4)


def test_weights_multiply_and_the_others_are_named(tmp_path):
    others = ("ws", "wsys", "systot", "weight_all_nofkp")
    veto = np.arange(COUNT) % 2
    table(ra=RA, dec=DEC, z=Z, w1=Z, veto=veto, fc=1 + Z, **dict.fromkeys(others, Z))(tmp_path / "a.fits")
    catalog = opened(tmp_path / "a.fits", weight=("veto", "fc"))
    np.testing.assert_allclose(catalog.pieces(COUNT)[0]()[1], 1 + Z[1::2])
    assert catalog.columns.unused_weights == others


@pytest.mark.parametrize("named", [False, True])
def test_a_weights_number_is_not_taken_to_randoms_with_other_columns(tmp_path, named):
    text("# ra dec z mass veto fibre" if named else "", RA, DEC, Z, Z, 2 * ONES, 3 * ONES)(tmp_path / "g")
    text("# ra dec z veto fibre" if named else "", RA, DEC, Z, 2 * ONES, 3 * ONES)(tmp_path / "r")
    keys = {"catalog": str(tmp_path / "g"), "coordinates": "equatorial", "weight": 5}
    data = opened(tmp_path / "g", **keys)
    randoms = open_like(tmp_path / "r", data.keys, 0.7)
    if not named:
        assert "randoms_weight" in next(weight_doubts(data, randoms))
        data = opened(tmp_path / "g", **keys, randoms_weight=4)
        randoms = open_like(tmp_path / "r", data.keys, 0.7)
    assert set(randoms.pieces(COUNT)[0]()[1]) == {2} and not list(weight_doubts(data, randoms))


def test_a_table_with_both_kinds_of_position_is_a_survey_given_randoms_on_the_sky(tmp_path):
    table(RA=RA, DEC=DEC, X=XYZ[:, 0], Y=XYZ[:, 1], Z=XYZ[:, 2], REDSHIFT=Z)(tmp_path / "a.fits")
    assert "# RA, DEC, REDSHIFT" in config_for(tmp_path / "a.fits", [f"data.randoms={tmp_path}/a.fits"])
    assert "also has angles" in config_for(tmp_path / "a.fits")


def test_a_band_named_k_does_not_make_a_power_table(tmp_path):
    text("# ID a b c Ks", NAMES, DEC, RA, 3e5 * Z, 10 + Z)(tmp_path / "a")
    catalog = examine(tmp_path / "a", DataSection(coordinates="equatorial", position=(3, 2, 4))).catalog
    np.testing.assert_allclose(points(catalog), XYZ, atol=0.3)


def test_nameless_columns_with_placeholders_are_a_survey_given_such_randoms(tmp_path):
    np.savetxt(tmp_path / "g", np.c_[padded(RA, 1), padded(DEC, 1), padded(Z, -1)])
    np.savetxt(tmp_path / "r", np.c_[RA, DEC, Z])
    catalog = examine(tmp_path / "g", DataSection(randoms=str(tmp_path / "r"))).catalog
    np.testing.assert_allclose(points(catalog), XYZ, atol=1e-4)


EDGES = np.geomspace(0.05, 0.3, 41)
MIDDLES, DISTANCES = (EDGES[1:] + EDGES[:-1]) / 2, Cosmology().comoving_distance(EDGES)
COUNTS = np.diff(DISTANCES**3) / MIDDLES


@pytest.mark.parametrize(
    "write",
    [
        text("# zmin zmax N_per_deg2", EDGES[:-1], EDGES[1:], COUNTS),
        text("z,counts", MIDDLES, COUNTS, separator=","),
        text("# z dN/dz", MIDDLES, COUNTS / np.diff(EDGES)),
        text("", EDGES[:-1], EDGES[1:], 1 / MIDDLES),
        text(
            "#zmid zlow zhigh n(z) Nbin Vol_bin", MIDDLES, EDGES[:-1], EDGES[1:], 1 / MIDDLES, COUNTS, COUNTS
        ),
    ],
)
def test_every_table_of_nz_gives_the_density(tmp_path, write):
    write(tmp_path / "nz")
    ratio = (read_nz(tmp_path / "nz", Cosmology())(Cosmology().comoving_distance(MIDDLES)) * MIDDLES)[1:-1]
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-3)
