"""Galaxies against their selection: each misfit is named, and clustering alone draws no word."""

import numpy as np
import pytest
from astropy.table import Table, vstack
from mpi4py import MPI

from stack_support import common_folder
from unevolve.config import config_from_dict
from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.sky.coordinates import angles
from unevolve.io.sky.masks import pixel_directions, pixels_of
from unevolve.io.sky.placement import Placement
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.parallel import on_root
from unevolve.survey.audit.sky import survey_doubts
from unevolve.survey.sky.selection import Sky
from unevolve.survey.source import CatalogSource

RA, DEC = angles(pixel_directions(16))
NORTH, SOUTH = (abs(RA - 180) < 60) & (abs(DEC - 25) < 25), (RA < 70) & (abs(DEC) < 20)


def observed(count, seed, covered=NORTH | SOUTH, clustered=False, fall=0.0):
    """`count` points in a cube, cut to the survey. Clusters give them a power of 3000 (Mpc/h)³."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-250, 250, (count, 3))
    if clustered:
        points = points[rng.integers(0, 40_000, count)] + rng.normal(0, 3, (count, 3))
    distance = np.linalg.norm(points, axis=1)
    kept = (abs(distance - 160) < 80) & covered[pixels_of(points, 16)]
    kept &= rng.random(count) < (80 / distance) ** fall
    return Table([*angles(points[kept]), Cosmology().redshift_at(distance[kept])], names=("RA", "DEC", "Z"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = common_folder(MPI.COMM_WORLD, tmp_path_factory)

    def write():
        data = observed(120_000, 0, clustered=True)
        again, hours = data[::20].copy(), data.copy()
        again["Z"] += 1e-4
        hours["RA"] /= 15
        tables = {
            "data": data,
            "twice": vstack([data, again]),
            "hours": hours,
            "low": data[data["DEC"] < 42],
            "randoms": observed(400_000, 1),
            "north": observed(200_000, 2, NORTH),
            "caps": vstack([observed(400_000, 3, NORTH), observed(280_000, 4, SOUTH)]),
            "falling": observed(600_000, 5, fall=1.5),
            "mask": Table({"T": 1.0 * (NORTH | SOUTH)}, meta={"ORDERING": "NESTED"}),
            "ring": Table({"T": 1.0 * (DEC > -40)}),
            "wide": observed(20_000, 6, DEC > -40),
        }
        for name, table in tables.items():
            table.write(folder / f"{name}.fits")
        z = np.linspace(0.02, 0.09, 30)
        np.savetxt(folder / "density.txt", np.c_[z, 0 * z + 1e-3])
        np.savetxt(folder / "counts.txt", np.c_[z, z**2])

    on_root(MPI.COMM_WORLD, write)
    return folder


def doubts(folder, comm, catalog, box=None, **keys):
    data = keys | {"catalog": f"{catalog}.fits", "redshift_range": [0.027, 0.081]}
    box = box or {"size": 800.0, "mesh": 8, "origin": [-260.0] * 3}
    config = config_from_dict({"box": box, "bins": {"width": 0.01, "k_max": 0.02}, "data": data}, folder)
    mesh = create_mesh(Box(config.box.size, config.box.mesh), comm, "slab")
    sky = Sky(mesh, Frame.of(config), config.tracers[0], Placement.of(config.box))
    source = CatalogSource(mesh, sky.frame, sky.tracer, None, sky.mask)
    return list(survey_doubts(sky, source.catalog, source.census))


@pytest.mark.parametrize(
    "keys", [{"randoms": "randoms.fits", "nz": "randoms"}, {"mask": "mask.fits", "nz": "density.txt"}]
)
def test_a_clean_clustered_survey_draws_no_word(folder, keys):
    assert doubts(folder, MPI.COMM_SELF, "data", **keys) == []


@pytest.mark.parametrize(
    ("catalog", "keys", "words"),
    [
        ("low", {"mask": "mask.fits"}, "holds no galaxy"),
        ("data", {"randoms": "caps.fits"}, "same number of randoms"),
        ("data", {"mask": "mask.fits", "nz": "counts.txt"}, "fits as counts"),
    ],
)
def test_each_misfit_is_named(folder, catalog, keys, words):
    (doubt,) = doubts(folder, MPI.COMM_SELF, catalog, **keys)
    assert words in doubt


@pytest.mark.mpi
def test_repeats_and_another_nz_are_found_on_any_ranks(folder, comm):
    repeats, radial = doubts(folder, comm, "twice", randoms="falling.fits", nz="randoms")
    assert repeats.startswith("About 4.8% of the rows") and radial.startswith("The n(z) of the randoms")


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("catalog", "keys", "message"),
    [
        ("wide", {"mask": "ring.fits"}, "only 0% if it has ORDERING = NESTED"),
        ("hours", {"randoms": "north.fits"}, "outside the sky of the randoms.*may be in hours"),
        (
            "data",
            {"randoms": "north.fits", "box": {"size": [400, 800, 800], "mesh": 8, "origin": [-260] * 3}},
            r"3\d% of .* outside the sky of the randoms .*about RA 180°",
        ),
    ],
)
def test_a_selection_in_another_place_is_blamed(folder, comm, catalog, keys, message):
    with pytest.raises(InputError, match=message):
        doubts(folder, comm, catalog, **keys)
