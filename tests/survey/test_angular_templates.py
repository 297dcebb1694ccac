"""Maps of systematics on the sky, against catalogues that numpy has thinned by them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from mpi4py import MPI

from problems import measured
from stack_support import common_folder
from unevolve.config import config_from_dict
from unevolve.config.views import FitSettings
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.sky.coordinates import directions
from unevolve.mesh.algebra import dot
from unevolve.mesh.box import Box
from unevolve.parallel import on_root
from unevolve.store.digest import digest_inputs
from unevolve.store.mended import mended_stages
from unevolve.survey.checks import check_data_headers
from unevolve.survey.sky.angular_templates import _read, open_sky_map
from unevolve.workflow.analysis import Analysis

AMPLITUDE = 0.002


def dust(ra, dec):
    """In units of its own, and partly negative."""
    return 40 + 100 * np.sin(np.radians(9 * ra)) * np.cos(np.radians(4 * dec))


def write_map(path, values, **header):
    unit = fits.BinTableHDU.from_columns(
        [fits.Column(name, "E", array=each) for name, each in values.items()]
    )
    unit.header.update(NSIDE=32, **header)
    unit.writeto(path)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = common_folder(MPI.COMM_WORLD, tmp_path_factory)

    def write():
        rng, count = np.random.default_rng(0), 150_000
        ra, dec = (
            rng.uniform(0, 60, count),
            np.degrees(np.arcsin(rng.uniform(0, np.sin(np.radians(50)), count))),
        )
        z = Cosmology().redshift_at(np.cbrt(rng.uniform(60**3, 220**3, count)))
        kept = rng.random(count) < 0.7 * (1 + AMPLITUDE * (dust(ra, dec) - 40))
        Table([ra[kept], dec[kept], z[kept]], names=("RA", "DEC", "Z")).write(folder / "data.fits")
        np.savetxt(folder / "cells.txt", [(ra, dec) for ra in range(0, 60, 2) for dec in range(0, 50, 2)])
        sky = HEALPix(32, "nested", "galactic").healpix_to_skycoord(np.arange(12 * 32**2)).icrs
        values, header = dust(sky.ra.deg, sky.dec.deg), {"ORDERING": "NESTED", "COORDSYS": "G"}
        write_map(folder / "dust.fits", {"EBV": np.where(sky.dec.deg > -5, values, -1.6375e30)}, **header)
        write_map(folder / "half.fits", {"EBV": np.where(sky.dec.deg > 25, values, -1.6375e30)}, **header)
        write_map(folder / "two.fits", {"EBV": values, "STARS": values}, **header)
        np.save(folder / "unsaid.npy", values)
        np.save(folder / "short.npy", values[:1000])

    on_root(MPI.COMM_WORLD, write)
    return folder


def config_in(folder, template, *settings):
    tables = {
        "box": {"size": 300.0, "mesh": 14, "origin": [-30.0, -40.0, -50.0]},
        "model": {"smoothing": 15.0, "error_power": 100.0},
        "data": {"catalog": "data.fits", "mask": "cells.txt", "noise_power": 0.0, "templates": [template]},
    }
    return config_from_dict(tables, folder, settings)


@pytest.mark.mpi
def test_a_maps_imprint_is_found_and_taken_out_of_a_turned_box(comm, folder):
    config = config_in(
        folder, "dust.fits", "box.rotation=[30, 25, 20]", "box.origin=[0, -170, -170]", "box.size=340"
    )
    check_data_headers(config)
    analysis = Analysis(config, comm)
    mesh, noise = analysis.mesh, analysis.scene.probes[0].likelihood(FitSettings.of(config))
    data = mesh.r2c(measured(analysis)[0])
    assert noise.fit_templates(data) == pytest.approx([AMPLITUDE], rel=0.1)
    assert dot(mesh, *[noise.cleaned(data)] * 2) < 0.2 * dot(mesh, data, data)


@pytest.mark.parametrize(
    ("template", "message"),
    [
        ("half.fits", "no value in"),
        ("two.fits", "name one, as .*two.fits:ebv"),
        ("two.fits:DEPTH", "no .DEPTH."),
        ("unsaid.npy", "smoother as NESTED"),
        ("short.npy", "neither a HEALPix map"),
    ],
)
def test_maps_that_cannot_be_used_are_refused(folder, template, message):
    with pytest.raises(InputError, match=message):
        Analysis(config_in(folder, template), MPI.COMM_SELF).scene.probes[0].template(str(folder / template))


@pytest.mark.parametrize("kind", ["properties", "residuals", "dust"])
def test_desis_maps_are_read_in_their_own_orders(tmp_path, kind):
    """As desihub/LSS writes and reads them: none has a keyword for its order or its nside."""
    grid = HEALPix(32, "nested" if kind == "properties" else "ring")
    pixels = np.arange(grid.npix)
    ra, dec = (each.deg for each in grid.healpix_to_lonlat(pixels))
    values, north = dust(ra, dec), dec > 0
    table, column = {
        "properties": (
            Table({"EBV": ra, "STARDENS": values * north}, meta={"EXTNAME": "PIXWEIGHT"}),
            "STARDENS",
        ),
        "residuals": (Table({"HPXPIXEL": pixels, "RA": ra, "DEC": dec, "g": values, "r": ra})[north], "g"),
        "dust": (Table({"HPXPIXEL": pixels, "EBV_DESI_GR": np.where(north, values, np.nan)}), "EBV_DESI_GR"),
    }[kind]
    table.write(tmp_path / "a.fits")
    config = config_in(tmp_path, f"a.fits:{column}")
    found = _read(open_sky_map(Box((300.0,) * 3, (14,) * 3), config.tracers[0].templates[0]), MPI.COMM_SELF)
    np.testing.assert_allclose(found(directions(ra, dec)), np.where(north, values, np.nan))
    assert mended_stages(config) == {"calibrate"}


def test_each_column_has_a_checksum_of_its_own(folder):
    names = [f"{folder}/two.fits{column}" for column in ("", ":EBV", ":STARS")]
    assert len(set(digest_inputs(names, {}).digests.values())) == 3
    assert not mended_stages(config_in(folder, "two.fits:EBV"))
