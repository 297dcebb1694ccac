"""Files that are easy to misread, written here as their own codes write them."""

import struct

import h5py
import hdf5plugin
import numpy as np
import pytest
from mpi4py import MPI

from problems import analysis_of, measured
from unevolve.commands.inspect import config_for, describe
from unevolve.config import load_config
from unevolve.config.data import DataSection
from unevolve.config.spectra import CosmologySection
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.io.formats import bigfile
from unevolve.mesh.bins import occupied_edges
from unevolve.mesh.spectra import Binning
from unevolve.workflow.analysis import Analysis

POINTS = np.random.default_rng(0).uniform(0, 100, (600, 3)).round(3)
MPC = 3.085678e24
#: 600 km/s at z = 1, in Mpc/h.
SHIFT = 600 * 2 / (100 * np.sqrt(0.3075 * 8 + 0.6925))


def read(path, shifted=False, **keys):
    catalog = open_catalog(path, DataSection(**keys), 0.7)
    shift = (2, catalog.shift_per_velocity(CosmologySection(redshift=1.0))) if shifted else None
    return np.concatenate([piece()[0] for piece in catalog.pieces(100, shift)])


def write(path, arrays, options=None, **groups):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **(options or {}))
        for name, attrs in groups.items():
            file.create_group(name).attrs.update(attrs)
    return path


def ingest(folder, *keys, size=100.0, side=8):
    keys = ["data.noise_power=0", "model.error_power=1", "model.smoothing=0", *keys]
    analysis = analysis_of(MPI.COMM_SELF, *keys, folder=folder, shape=(side,) * 3, size=(size,) * 3)
    return measured(analysis)


@pytest.mark.parametrize(
    ("group", "total"), [("Group", "Ngroups"), ("Subhalo", "Nsubhalos"), ("Subhalo", "Nsubgroups")]
)
def test_a_group_catalogue_is_all_its_parts(tmp_path, group, total):
    header = {"NumFiles": 3, f"{total}_Total": 600}
    for part, rows in enumerate((POINTS[:250], POINTS[250:], None)):
        write(
            tmp_path / f"tab.{part}.hdf5",
            {} if rows is None else {f"{group}/{group}Pos": rows},
            Header=header,
        )
    np.testing.assert_array_equal(read(tmp_path / "tab.1.hdf5"), POINTS)
    with pytest.raises(InputError, match="promises 600"):
        read((tmp_path / "tab.0.hdf5").rename(tmp_path / "renamed.hdf5"))
    with pytest.raises(InputError, match="missing"):
        read(tmp_path / "tab.1.hdf5")


def test_a_virtual_snapshot_needs_all_its_parts(tmp_path):
    layout = h5py.VirtualLayout((600, 3), float)
    for part in (0, 1):
        write(tmp_path / f"s.{part}.hdf5", {"x": POINTS[300 * part :][:300]})
        layout[300 * part : 300 * part + 300] = h5py.VirtualSource(f"s.{part}.hdf5", "x", (300, 3))
    with h5py.File(tmp_path / "s.hdf5", "w") as file:
        file.create_virtual_dataset("PartType1/Coordinates", layout)
    np.testing.assert_array_equal(read(tmp_path / "s.hdf5"), POINTS)
    (tmp_path / "s.1.hdf5").unlink()
    with pytest.raises(InputError, match=r"missing, in s\.1\.hdf5"):
        read(tmp_path / "s.hdf5")


SWIFT = {
    "Units": {"Unit length in cgs (U_L)": MPC, "Unit time in cgs (U_t)": 3.15576e16},
    "Cosmology": {"h": 0.5},
}


def gadget4(length, hubble):
    return {"Parameters": {"HubbleParam": 1.0, "Hubble": hubble, "UnitLength_in_cm": length}}


@pytest.mark.parametrize(
    ("names", "length", "speed", "groups"),
    [
        (("Group/GroupPos", "Group/GroupVel"), 1, 300, {}),
        (("Subhalo/SubhaloPos", "Subhalo/SubhaloVel"), 1, 600, {}),
        (("PartType1/Coordinates", "PartType1/Velocities"), 0.5, 600 / 977.792, SWIFT),
        (("PartType1/Coordinates", "PartType1/Velocities"), 0.68, 600 * 2**0.5, gadget4(MPC, 68.0)),
        (
            ("PartType1/Coordinates", "PartType1/Velocities"),
            0.68e-3,
            600 * 2**0.5,
            gadget4(MPC / 1000, 0.068),
        ),
    ],
)
def test_the_headers_units_are_used(tmp_path, names, length, speed, groups):
    arrays = dict(zip(names, (POINTS / length, np.full((600, 3), speed)), strict=True))
    path = write(tmp_path / "a.hdf5", arrays, hdf5plugin.Blosc(), **groups)
    np.testing.assert_allclose(read(path, shifted=True), POINTS + np.array([0, 0, SHIFT]), rtol=1e-5)


def test_quijotes_group_tab(tmp_path):
    for part, rows in enumerate(np.split(POINTS, 2)):
        columns = [np.ones(900), 1000 * rows, np.full(900, 300), np.zeros(3600)]
        body = b"".join(column.astype("<f4").tobytes() for column in columns)
        (tmp_path / f"group_tab_002.{part}").write_bytes(struct.pack("<iiiQI", 300, 600, 0, 0, 2) + body)
    found = read(tmp_path / "group_tab_002.0", shifted=True, length_unit="kpc/h")
    np.testing.assert_allclose(found, POINTS + np.array([0, 0, SHIFT]), rtol=1e-5)
    assert 'length_unit = "kpc/h"' in config_for(tmp_path / "group_tab_002.0")


@pytest.mark.stack
def test_a_pig_folder_is_its_halos(tmp_path):
    import bigfile as library

    with library.File(str(tmp_path / "PIG_003"), create=True) as file:
        file.create("Header").attrs["NumFOFGroupsTotal"] = 600
        file.create_from_array("FOFGroups/MassCenterPosition", POINTS)
        file.create_from_array("1/Position", POINTS[:50])
    assert "1/Position" in bigfile.list_columns(tmp_path / "PIG_003")
    np.testing.assert_array_equal(read(tmp_path / "PIG_003"), POINTS)
    with pytest.raises(InputError, match="only the particles that are in halos"):
        read(tmp_path / "PIG_003", dataset="1")


TEXTS = {
    "Z,x,y,z": "0.4,{0},{1},{2}",
    "X Y Z z": "{0} {1} {2} 0.4",
    "z x y z": "0.4 {0} {1} {2}",
    "name, x, y, z": "halo {i}, {0:.3f}, {1:.3f}, {2:.3f}",
    "x, y, z": "{0:.3f}, {1:.3f}, {2:.3f}",
    "name\tx\ty\tz": "NGC {i} A\t{0}\t{1}\t{2}",
    "x;y;z;name": "{0};{1};{2};Abell {i}",
    "#  1) ID\n# 2- 4) initial position\n# 5- 7) final position (Mpc/h)": "{i} 1.5 2.5 3.5 {0} {1} {2}",
    "# Column 1: z position\n# Column 2: y position\n# Column 3: x position": "{2} {1} {0}",
    "#ID DescID Mvir X Y Z\n#a = 0.5\n#Units: Positions in Mpc / h": "{i} -1 1e12 {0} {1} {2}",
}


@pytest.mark.parametrize("header", TEXTS)
def test_the_right_columns_of_a_table(tmp_path, header):
    rows = (TEXTS[header].format(*point, i=i) for i, point in enumerate(POINTS))
    (tmp_path / "a.txt").write_text("\n".join([header, *rows]))
    np.testing.assert_allclose(read(tmp_path / "a.txt"), POINTS)


def test_ahf_and_consistent_trees(tmp_path):
    header = "ID(1)\tMhalo(4)\tnpart(5)\tXc(6)\tYc(7)\tZc(8)\tVXc(9)\tVYc(10)\tVZc(11)"
    path = tmp_path / "run.z1.000.AHF_halos"
    np.savetxt(
        path, np.c_[np.ones((600, 3)), 1000 * POINTS, np.full((600, 3), 600)], header=header, comments="#"
    )
    np.testing.assert_allclose(read(path, shifted=True), POINTS + np.array([0, 0, SHIFT]))
    header = "scale(0) x(1) y(2) z(3)\nOmega_M = 0.3; Omega_L = 0.7; h0 = 0.68\nFull box size = 100.0 Mpc/h"
    np.savetxt(tmp_path / "hlist", np.c_[np.full(600, 0.25), POINTS], header=header, comments="#")
    trees, ahf = (open_catalog(each, DataSection(), 0.7).header for each in (tmp_path / "hlist", path))
    assert (trees.redshift, trees.h, ahf.redshift) == (3, 0.68, 1)


@pytest.mark.parametrize("row", [0, 300, 599])
@pytest.mark.parametrize("bad", ["h,#DIV/0!,1,2", "h,1,2,#N/A"])
def test_a_spreadsheets_error_is_refused_in_any_row(tmp_path, row, bad):
    rows = [bad if i == row else f"h,{x},{y},{z}" for i, (x, y, z) in enumerate(POINTS)]
    (tmp_path / "a.csv").write_text("\n".join(["name,x,y,z", *rows]))
    with pytest.raises(InputError, match=f"line {row + 2}"):
        read(tmp_path / "a.csv")


def test_empty_regions_and_inputs_that_disagree_are_named(tmp_path):
    points = np.random.default_rng(1).uniform(0, 300, (20000, 3))
    x, y, z = points.T
    np.save(tmp_path / "mask.npy", np.indices((16,) * 3)[0] < 8)
    np.save(tmp_path / "randoms.npy", points * 0.9)
    cases = [
        (points, [], None),
        (points[y < 220], [], "planes across y"),
        (points[(x < 120) | (z < 120)], [], "blocks"),
        (points[x < 170] - [150, 0, 0], ["data.mask=mask.npy"], "different frames"),
        (points * 0.6, ["data.randoms=randoms.npy"], "units may differ"),
    ]
    for rows, keys, named in cases:
        np.save(tmp_path / "a.npy", rows)
        doubts = ingest(tmp_path, "data.catalog=a.npy", "data.shot_noise=true", *keys, size=300.0, side=16)[1]
        assert named in " ".join(doubts) if named else not doubts


def test_velocities_that_would_move_points_are_marked(tmp_path):
    np.savez(tmp_path / "a.npz", Position=POINTS, Velocity=POINTS)
    lines = config_for(tmp_path / "a.npz", ["model.redshift_space=true"]).splitlines()
    assert any("velocity" in line and "CHECK" in line for line in lines)


@pytest.mark.stack
@pytest.mark.parametrize(
    ("resampler", "compensated", "interlaced"),
    [("cic", True, False), ("tsc", False, False), ("pcs", True, False), ("tsc", True, True)],
)
def test_a_saved_meshs_window_is_taken_from_its_header(tmp_path, resampler, compensated, interlaced):
    from nbodykit.source.catalog import ArrayCatalog

    lattice = (np.indices((32,) * 3).reshape(3, -1).T + 0.5) * (100 / 32)
    wave = 1 + 0.1 * np.cos(2 * np.pi * 3 * lattice[:, 0] / 100)
    source = ArrayCatalog({"Position": lattice, "Weight": wave}, BoxSize=100.0, comm=MPI.COMM_SELF)
    source.to_mesh(8, resampler=resampler, compensated=compensated, interlaced=interlaced).save(
        str(tmp_path / "a")
    )
    found = ingest(tmp_path, "data.field=a", "data.raw=true")[0]
    assert found[0, 0, 0] == pytest.approx(0.1 * np.sinc(3 / 8) ** 2, rel=0.03)


def test_a_faint_delta_survives_in_a_double_precision_density(tmp_path):
    delta = 1e-9 * np.random.default_rng(0).standard_normal((8, 8, 8))
    np.save(tmp_path / "a.npy", 1 + delta)
    np.testing.assert_allclose(
        ingest(tmp_path, "data.field=a.npy", "run.precision=single")[0], delta, atol=1e-14
    )


@pytest.mark.parametrize("size", [100.0, 375.0, 1000.0, 2 * np.pi / 0.02])
def test_modes_on_an_edge_go_to_the_bin_above(size):
    mesh, width = analysis_of(MPI.COMM_SELF, shape=(20,) * 3, size=(size,) * 3).mesh, 2 * np.pi / size
    squares = np.sum((np.indices((20,) * 3) - 10) ** 2, axis=0)
    expected = np.histogram(squares, np.arange(1, 10) ** 2 - 0.5)[0]
    assert Binning(mesh, occupied_edges(mesh.box, width, 9 * width)).modes[:-1].tolist() == expected.tolist()


def test_a_short_table_has_no_sigma8(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.c_[np.geomspace(1e-5, 1e-3, 20), np.geomspace(10, 1000, 20)])
    assert "too short" in describe(tmp_path / "a.txt")


def test_the_outside_cases(outside_data):
    for folder in sorted(path.parent for path in (outside_data / "cases").glob("*/case.toml")):
        try:
            field, doubts = measured(Analysis(load_config(folder / "case.toml"), MPI.COMM_SELF))
        except InputError as error:
            field, doubts = None, [str(error)]
        if (folder / "expected.npy").exists():
            np.testing.assert_allclose(
                field, np.load(folder / "expected.npy"), atol=1e-4, err_msg=folder.name
            )
        else:
            assert [doubt for doubt in doubts if "are taken for" not in doubt], folder.name


def test_the_outside_formats(outside_data):
    from abacusnbody.data.compaso_halo_catalog import CompaSOHaloCatalog

    formats = outside_data / "formats"
    theirs = CompaSOHaloCatalog(
        sorted((formats / "abacus/halo_info").glob("*.asdf")), cleaned=False, fields=["x_L2com", "v_L2com"]
    ).halos
    expected = np.array(theirs["x_L2com"]) + np.array(theirs["v_L2com"]) * [0, 0, SHIFT / 600]
    np.testing.assert_allclose(
        read(formats / "abacus/halo_info/halo_info_001.asdf", shifted=True), expected, atol=1e-4
    )
    path = formats / "pinocchio.1.0000.example.catalog.out"
    np.testing.assert_array_equal(read(path), np.loadtxt(path)[:, 5:8])
    assert "11.80" in describe(formats / "hlist_0.07812.list")
