"""`shift` moves a file's rows by the exported displacement, in a box and on the sky."""

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy.ndimage import map_coordinates

from stack_support import common_folder
from unevolve.cli.main import main
from unevolve.commands.export import export
from unevolve.commands.shift import shift_file
from unevolve.cosmology.model import LIGHT_SPEED, Cosmology
from unevolve.errors import InputError
from unevolve.io.sky.placement import axes_of
from unevolve.parallel import on_root

pytestmark = pytest.mark.mpi
COMMON = """
truth.solver = "model"
optimizer.max_evaluations = 4
bins = {width = 0.03, k_max = 0.06}
model = {dynamics = "zeldovich", redshift_space = true, smoothing = 20.0}
cosmology.power = "power.txt"
fiducial.power = "same"
box.mesh = 12
"""
BOX = 'box.size = 300.0\ndata.catalog = "box.fits"\n'
SKY = """
box.size = 480.0
box.origin = [150.0, -240.0, -240.0]
data = {nz = "randoms", redshift_range = [0.1, 0.17]}
parts.west.box.rotation = [0, 0, 20]
parts.west.data = {catalog = "west.fits", randoms = "west-randoms.fits"}
parts.east.box.rotation = [180, 0, 0]
parts.east.data = {catalog = "east.fits", randoms = "east-randoms.fits"}
"""
FIDUCIAL = Cosmology()


def fitted(folder, name, text, stages):
    (folder / f"{name}.toml").write_text(COMMON + text)
    for stage in (*stages, "ingest", "calibrate", "reconstruct"):
        assert main([stage, str(folder / f"{name}.toml"), "--out", str(folder / name)]) == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    from mpi4py.MPI import COMM_WORLD as comm

    folder, rng = common_folder(comm, tmp_path_factory), np.random.default_rng(1)
    if comm.rank == 0:
        clumps = np.repeat(rng.uniform(-150, 150, (300, 3)), 4, axis=0)
        columns = {"id": np.arange(1200), "pos": clumps, "vel": rng.normal(0, 300, (1200, 3))}
        Table(columns).write(folder / "box.fits")
        ra, dec, z = np.repeat(rng.uniform([-15, -15, 0.1], [15, 15, 0.17], (600, 3)), 4, axis=0).T
        Table({"RA": (ra + 180 * (np.arange(2400) >= 1200)) % 360, "DEC": dec, "Z": z}).write(
            folder / "sky.fits"
        )
        for name, centre, rows in (("west", 0, slice(1200)), ("east", 180, slice(1200, None))):
            ra, dec, z = rng.uniform([-15, -15, 0.1], [15, 15, 0.17], (30_000, 3)).T
            Table({"RA": (ra + centre) % 360, "DEC": dec, "Z": z}).write(folder / f"{name}-randoms.fits")
            Table.read(folder / "sky.fits")[rows].write(folder / f"{name}.fits")
    comm.Barrier()
    fitted(folder, "box", BOX, [])
    fitted(folder, "sky", SKY, ["select"])
    return folder


def displacement_at(run, cells, comm):
    components = []
    for axis in "xyz":
        export(run, f"displacement_{axis}", path := run.parent / f"{run.name}-{axis}.npy", comm)
        components.append(map_coordinates(np.load(path), cells.T, order=1, mode="grid-wrap"))
    return np.transpose(components)


def shifted(run, source, comm, randoms=False, convention="recsym", overrides=()):
    target = source.with_name(f"shifted-{source.name}")
    comm.Barrier()
    lines = shift_file(str(run), str(source), str(target), randoms, convention, overrides, comm)
    return Table.read(target), "\n".join(lines)


@pytest.mark.parametrize("randoms, convention", [(False, "reciso"), (True, "recsym"), (True, "reciso")])
def test_a_box(folder, comm, randoms, convention):
    old = Table.read(folder / "box.fits")
    new, said = shifted(folder / "box", folder / "box.fits", comm, randoms, convention)

    seen = np.array(old["pos"]) + (0 if randoms else np.array(old["vel"]) * [0, 0, 0.01])
    psi = displacement_at(folder / "box", seen / 25, comm)
    rate = 0 if randoms and convention == "reciso" else FIDUCIAL.growth_rate(1.0)
    assert psi.std() > 1 and "1200 were shifted" in said
    np.testing.assert_allclose(new["pos"], (seen - psi * [1, 1, 1 + rate] + 150) % 300 - 150, atol=1e-3)
    assert np.all(new["id"] == old["id"]) and np.all(new["vel"] == old["vel"])


def positions_of(table):
    distance = FIDUCIAL.comoving_distance(np.array(table["Z"], float))
    return SkyCoord(table["RA"], table["DEC"], unit="deg").cartesian.xyz.value.T * distance[:, None]


def test_each_row_of_a_survey_is_moved_by_its_own_part(folder, comm):
    new, said = shifted(folder / "sky", folder / "sky.fits", comm)
    seen, moved = positions_of(Table.read(folder / "sky.fits")), positions_of(new)
    assert "2400 were shifted" in said and np.all(new["RA"] >= 0)
    for name, rotation, rows in (("west", (0, 0, 20), slice(1200)), ("east", (180, 0, 0), slice(1200, None))):
        axes, sight = axes_of(rotation), seen[rows] / np.linalg.norm(seen[rows], axis=1, keepdims=True)
        cells = (seen[rows] @ axes.T - [150, -240, -240]) / 40
        psi = displacement_at(folder / "sky" / "parts" / name, cells, comm) @ axes
        rsd = FIDUCIAL.growth_rate(1.0) * np.sum(psi * sight, axis=1, keepdims=True) * sight
        assert psi.std() > 1
        np.testing.assert_allclose(moved[rows], seen[rows] - psi - rsd, atol=1e-3)


def test_the_displacement_is_exported_on_other_axes(folder, comm):
    run, axes = folder / "sky" / "parts" / "west", axes_of((0, 0, 20))
    export(run, "displacement_z", folder / "turned.h5", comm, "equatorial")
    with h5py.File(folder / "turned.h5", locking=False) as file:
        (stored,) = file.values()
        values, attrs = stored[...], {**file.attrs, **stored.attrs}
    nodes = np.indices(values.shape).reshape(3, -1).T * 40.0 + attrs["Origin"]
    inside = np.linalg.norm(nodes - [390, 0, 0], axis=1) < 150
    psi = displacement_at(run, (nodes[inside] @ axes.T - [150, -240, -240]) / 40, comm) @ axes
    assert attrs["Units"] == "Mpc/h"
    np.testing.assert_allclose(values.ravel()[inside], psi[:, 2], atol=1e-3)


def test_a_parts_own_file_is_moved_alike(folder, comm):
    alone, whole = (shifted(folder / "sky", folder / name, comm)[0] for name in ("east.fits", "sky.fits"))
    np.testing.assert_allclose(positions_of(alone), positions_of(whole[1200:]), atol=1e-3)


def test_the_files_frame_and_units_are_kept(folder, comm):
    old, expected = Table.read(folder / "sky.fits"), shifted(folder / "sky", folder / "sky.fits", comm)[0]

    def converted(table):
        sky = SkyCoord(table["RA"], table["DEC"], unit="deg").galactic
        return Table({"l": sky.l.rad * units.rad, "b": sky.b.rad * units.rad, "cz": LIGHT_SPEED * table["Z"]})

    on_root(comm, lambda: converted(old).write(folder / "galactic.ecsv"))
    new, _ = shifted(folder / "sky", folder / "galactic.ecsv", comm, overrides=["data.coordinates=galactic"])
    for name, column in converted(expected).items():
        np.testing.assert_allclose(new[name], column, rtol=1e-6, atol=1e-6)


def test_heliocentric_redshifts_stay_heliocentric(folder, comm):
    """The Sun's motion is up to 4 Mpc/h in redshift space, which must not be taken for a shift."""
    source, frame = folder / "sky.fits", ["data.frame=heliocentric"]
    found = [shifted(folder / "sky", source, comm, overrides=each)[0]["Z"] for each in ((), frame)]
    assert 0 < abs(np.mean((found[1] - found[0])[:1200])) * LIGHT_SPEED < 40


def test_rows_beyond_the_fit_are_kept_and_counted(folder, comm):
    old = Table({"RA": [1.0, 1.0, 90.0, 1.0, 1.0], "DEC": [2.0] * 5, "Z": [0.12, 0.19, 0.12, -1, np.nan]})
    on_root(comm, lambda: old.write(folder / "odd.fits"))
    new, said = shifted(folder / "sky", folder / "odd.fits", comm)
    assert list(new["RA"] != old["RA"]) == [True, True, False, False, False] and new["Z"][3] == -1
    for words in (
        "1 were",
        "1 lie outside the fitted redshifts",
        "1 lie outside the fitted box",
        "2 have no",
    ):
        assert words in said


def test_an_error_in_writing_ends_all_ranks_and_leaves_no_file(folder, comm):
    def write():
        with h5py.File(folder / "far.h5", "w") as file:
            file.update({"RA": [90.0, 91.0], "DEC": [2.0, 3.0], "Z": [0.12, 0.13]})

    on_root(comm, write)
    with pytest.raises(InputError, match="no row of"):
        shifted(folder / "sky", folder / "far.h5", comm)
    assert not (folder / "shifted-far.h5").exists()


@pytest.mark.parametrize(
    "at, to, message",
    [
        ("box.fits", "box/../box.fits", "overwrite"),
        ("sky.fits", "box.fits", "overwrite"),
        ("box.fits", "a.h5", "named as"),
    ],
)
def test_bad_destinations(folder, comm, at, to, message):
    with pytest.raises(InputError, match=message):
        shift_file(str(folder / "box"), str(folder / at), str(folder / to), False, "recsym", [], comm)
