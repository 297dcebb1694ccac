"""Masks in the forms that surveys ship, built here from their formats' definitions."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix

from stack_support import common_folder
from unevolve.errors import InputError
from unevolve.io.sky.coordinates import directions
from unevolve.io.sky.masks import read_mask
from unevolve.parallel import on_root

NSIDE, BLOCK = 16, 64
VALUES = np.zeros(12 * NSIDE**2, "f4")
VALUES[[*range(200, 300), *range(2000, 2050)]] = np.linspace(0.2, 1, 150)
LISTED = np.flatnonzero(VALUES)
CENTRES = np.transpose(HEALPix(NSIDE, "nested").healpix_to_xyz(np.arange(len(VALUES))))


@pytest.mark.parametrize(
    ("pixels", "name", "header"),
    [
        (np.arange(len(VALUES)), "HPXPIXEL", {}),
        (LISTED, "HPXPIXEL", {"HPXNSIDE": NSIDE, "HPXNEST": True}),
        (HEALPix(NSIDE).nested_to_ring(LISTED), "HPXPIXEL", {"HPXNSIDE": NSIDE, "HPXNEST": False}),
        (LISTED, "CELL", {"NSIDE": NSIDE, "ORDERING": "NESTED"}),
    ],
)
def test_a_table_of_pixels(tmp_path, pixels, name, header):
    values = VALUES if len(pixels) == len(VALUES) else VALUES[LISTED]
    Table({name: pixels, "EBV": 1 - values, "FRACAREA": values}, meta=header).write(tmp_path / "a.fits")
    np.testing.assert_array_equal(read_mask(str(tmp_path / "a.fits"))(CENTRES), VALUES)


@pytest.mark.parametrize("kind", ["float", "integer", "bits", "wide", "records"])
def test_healsparse(tmp_path, kind):
    covered = np.unique(LISTED // BLOCK)[::-1]
    cover = -BLOCK * np.arange(len(VALUES) // BLOCK)
    cover[covered] += BLOCK * (1 + np.arange(len(covered)))
    sparse = np.r_[np.zeros(BLOCK, "f4"), VALUES.reshape(-1, BLOCK)[covered].ravel()]
    unit, header = {
        "float": (fits.ImageHDU(np.where(sparse, sparse, -1.6375e30)), {"SENTINEL": -1.6375e30}),
        "integer": (fits.CompImageHDU(np.where(sparse, 1, 99).astype("i2")), {"SENTINEL": 99}),
        "bits": (fits.ImageHDU(np.packbits(sparse > 0, bitorder="little")), {"BITPACK": True}),
        "wide": (fits.ImageHDU(np.outer(sparse > 0, [0, 4]).astype("u1").ravel()), {"WIDEMASK": True}),
        "records": (fits.BinTableHDU(Table({"a": 1 - sparse, "b": sparse})), {"PRIMARY": "b"}),
    }[kind]
    unit.header.update(header, EXTNAME="SPARSE", PIXTYPE="HEALSPARSE", NSIDE=NSIDE, WWIDTH=2)
    first = fits.PrimaryHDU(cover, fits.Header({"EXTNAME": "COV", "PIXTYPE": "HEALSPARSE", "NSIDE": 2}))
    fits.HDUList([first, unit]).writeto(tmp_path / "a.hsp")
    expected = VALUES if kind in ("float", "records") else VALUES > 0
    np.testing.assert_allclose(read_mask(str(tmp_path / "a.hsp"))(CENTRES), expected)


# RA 0° to 10° and Dec 5° to 15°; then a hole of 2° about a star in it.
CAPS = [
    [0, 0, 1, 1 - np.sin(np.radians(5))],
    [0, 0, 1, -(1 - np.sin(np.radians(15)))],
    [0, 1, 0, 1],
    [*directions(100, 0), -1],
    [*directions(5, 10), 1 - np.cos(np.radians(2))],
]
LINES = [" ".join(map(str, cap)) for cap in CAPS]
POLYGONS = "\n".join(
    [
        "2 polygons\npixelization 0s\nsnapped\npolygon 7 ( 4 caps, 0.8 weight, 0 pixel, 0.03 str):",
        *LINES[:4],
        "polygon 8 ( 1 cap, 0 weight, 0.004 str):",
        LINES[4],
    ]
)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["a.ply", "a.fits"])
def test_mangles_polygons(comm, tmp_path_factory, name):
    path, caps = common_folder(comm, tmp_path_factory) / name, np.array([CAPS[:4], [CAPS[4], *CAPS[:3]]])
    columns = {"XCAPS": caps[..., :3], "CMCAPS": caps[..., 3], "NCAPS": [4, 2], "USE_CAPS": [15, 1]}
    table = Table(columns | {"WEIGHT": [0.8, 0]})
    on_root(comm, lambda: path.write_text(POLYGONS) if name == "a.ply" else table.write(path))
    mask = read_mask(str(path), None, comm)
    ra, dec = np.array([[1, 9, 5, 11, 5, 5, 185], [6, 14, 10, 10, 4, 16, -10]])
    assert mask(directions(ra, dec)) == pytest.approx([0.8, 0.8, 0, 0, 0, 0, 0])
    area = np.radians(10) * (CAPS[0][3] + CAPS[1][3]) - 2 * np.pi * CAPS[4][3]
    assert 4 * np.pi * mask.values.mean() == pytest.approx(0.8 * area, rel=5e-3)


def test_a_mask_that_is_cut_short_or_lacks_its_nside_is_refused(tmp_path):
    (tmp_path / "a.ply").write_text(POLYGONS.rpartition("\n")[0])
    Table({"HPXPIXEL": LISTED, "FRACAREA": VALUES[LISTED]}).write(tmp_path / "a.fits")
    (tmp_path / "a.csv").write_text("ra,dec,completeness\n0,0,\n0,1,\n")
    for name, message in {"a.ply": "that it promises", "a.fits": "NSIDE", "a.csv": "no values"}.items():
        with pytest.raises(InputError, match=message):
            read_mask(str(tmp_path / name))
