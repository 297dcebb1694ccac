"""Every format of catalogue gives the points that were saved in it."""

import numpy as np
import pytest

from catalog_files import (
    ALL,
    COUNT,
    FORMATS,
    POSITIONS,
    REDSHIFT,
    SIZE,
    VELOCITIES,
    WEIGHTS,
    write_bigfile,
    write_gadget,
)
from unevolve.config.data import DataSection
from unevolve.config.spectra import CosmologySection
from unevolve.errors import InputError
from unevolve.io.arrays import Array, concatenated
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.io.file_sets import related_files
from unevolve.io.tables import rows

COSMOLOGY = CosmologySection(omega_m=0.3, redshift=REDSHIFT)


def opened(path, **keys):
    return open_catalog(path, DataSection(**keys), 0.7)


def points(catalog, shift=None):
    positions, weights = zip(*(piece() for piece in catalog.pieces(77, shift)), strict=True)
    return np.concatenate(positions), None if weights[0] is None else np.concatenate(weights)


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_points_saved(tmp_path, monkeypatch, name):
    monkeypatch.setattr(rows, "_TEXT_START", 2048)  # so that text is cut into many pieces too
    write, keys, weighted = FORMATS[name]
    write(tmp_path / name)
    catalog = opened(tmp_path / name, **keys).in_box((SIZE,) * 3)
    catalog.header.check_redshift(name, COSMOLOGY)
    positions, weights = points(catalog)
    np.testing.assert_allclose(positions, POSITIONS, rtol=2e-7)
    if weighted:
        np.testing.assert_allclose(weights, WEIGHTS)
    else:
        assert weights is None
    # v / aH, with H = 100 √(0.3 × 8 + 0.7) h km/s/Mpc at a = 1/2.
    shifted, _ = points(catalog, (1, catalog.shift_per_velocity(COSMOLOGY)))
    np.testing.assert_allclose(shifted - positions, VELOCITIES * [0, 1, 0] / (50 * 3.1**0.5), atol=1e-5)


def test_any_name_of_a_snapshot_finds_all_its_parts(tmp_path):
    write_gadget(tmp_path / "snap")
    for name in ("snap", "snap.0", "snap.2", "snap.*"):
        assert opened(tmp_path / name).count == COUNT
        assert [path.name for path in related_files(tmp_path / name)] == ["snap.0", "snap.1", "snap.2"]
    np.testing.assert_array_equal(
        points(opened(tmp_path / "snap", dataset="0", weight="Masses"))[1], [2] * 15
    )


def test_numbered_files_that_are_not_parts_stay_apart(tmp_path):
    for number in range(2):
        np.savetxt(tmp_path / f"halos.{number}", POSITIONS[: 10 + number])
    assert len(points(opened(tmp_path / "halos.1"))[0]) == 11


def test_a_snapshot_that_holds_less_than_it_promises_is_refused(tmp_path):
    write_gadget(tmp_path / "more", total=COUNT + 1)
    with pytest.raises(InputError, match="promises 601 particles"):
        opened(tmp_path / "more")
    write_gadget(tmp_path / "snap")
    last = tmp_path / "snap.2"
    last.write_bytes(last.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"snap\.2 is cut short"):
        opened(tmp_path / "snap")
    last.unlink()
    with pytest.raises(InputError, match="one of 3 files"):
        opened(tmp_path / "snap")


@pytest.mark.parametrize("name", ["gadget2", "gadget-hdf5", "mp-gadget"])
def test_a_header_that_conflicts_with_the_config_is_an_error(tmp_path, name):
    FORMATS[name][0](tmp_path / name)
    with pytest.raises(InputError, match=r"box\.size"):
        opened(tmp_path / name).in_box((SIZE * 1000,) * 3)
    with pytest.raises(InputError, match="units of kpc/h"):
        opened(tmp_path / name, length_unit="Mpc/h")
    with pytest.raises(InputError, match=r"cosmology\.redshift = 1"):
        opened(tmp_path / name).header.check_redshift(name, CosmologySection())


def test_a_unit_that_the_header_leaves_open_follows_from_the_box(tmp_path):
    write_bigfile(tmp_path / "a", {"Position": POSITIONS * 10}, {"BoxSize": 1000.0})
    np.testing.assert_allclose(points(opened(tmp_path / "a").in_box((1.0,) * 3))[0], POSITIONS / 100)
    with pytest.raises(InputError, match="length_unit"):
        opened(tmp_path / "a").in_box((500.0,) * 3)


def test_velocities_of_an_unstated_kind_need_a_key(tmp_path):
    columns = {"1/Position": POSITIONS, "1/Velocity": VELOCITIES}
    write_bigfile(tmp_path / "ic", columns, {"TotNumPart": [0, COUNT]}, block="header")
    with pytest.raises(InputError, match="velocity_unit"):
        opened(tmp_path / "ic").shift_per_velocity(COSMOLOGY)
    assert opened(tmp_path / "ic", velocity_unit="Mpc/h").shift_per_velocity(COSMOLOGY) == 1


def saved(values, header=""):
    return lambda path: np.savetxt(path, values, header=header)


def with_value(column, value):
    values = ALL.copy()
    values[500, column] = value
    return values


@pytest.mark.parametrize(
    ("name", "write", "keys", "message"),
    [
        ("a.txt", saved(with_value(1, np.nan), "title"), {}, "line 502 .*column 2"),
        ("a.npy", lambda path: np.save(path, with_value(1, np.inf)), {}, "inf"),
        ("a.npy", lambda path: np.save(path, with_value(6, -1)), {"weight": 7}, "negative"),
        ("a.npy", lambda path: np.save(path, ALL), {"velocity": 6}, "no column 8"),
        ("a.npy", lambda path: np.save(path, ALL[:0]), {}, "no points"),
        ("a.npy", lambda path: np.save(path, ALL[:, :2]), {}, "plainly positions"),
        ("a.txt", saved(POSITIONS, "ra dec z"), {}, "has a latitude of"),
        ("a.txt", saved(ALL[:, :4], "x y z mass"), {"weight": "mas"}, "did you mean 'mass'"),
        ("a.npz", lambda path: np.savez(path, pos=POSITIONS, w=WEIGHTS[1:]), {}, "unequal length"),
        ("a", lambda path: write_bigfile(path, {"A/Position": ALL, "B/Position": ALL}, {}), {}, "several"),
        ("none*.txt", lambda path: None, {}, "No such file"),
    ],
)
def test_bad_catalogues_are_named_with_their_cause(tmp_path, monkeypatch, name, write, keys, message):
    monkeypatch.setattr(rows, "_TEXT_START", 2048)
    write(tmp_path / name)
    with pytest.raises(InputError, match=f"{tmp_path}.*{message}"):
        points(opened(tmp_path / name, **keys))


def test_rows_are_counted_in_64_bits(tmp_path):
    def part(first):
        return Array((2**32,), np.dtype("i8"), lambda rows: first + np.arange(rows[0].start, rows[0].stop))

    joined = concatenated(tmp_path, [part(i * 2**32) for i in range(3)])
    assert joined.shape == (3 * 2**32,)
    np.testing.assert_array_equal(joined.read((slice(2**33 - 2, 2**33 + 2),)), 2**33 + np.arange(-2, 2))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "count", "box", "redshift", "omega_m", "mean"),
    [
        ("gadget2_snap.0", 4096, 3.0, 2.6, 0.2669, (1482.803, 1405.124, 1424.206)),
        ("mpgadget_ic", 32768, 32.0, 159, 0.2814, (16233.398, 15802.734, 15855.469)),
    ],
)
def test_snapshots_of_other_codes(comm, outside_data, name, count, box, redshift, omega_m, mean):
    catalog = opened(outside_data / "snapshots" / name)
    assert catalog.count == count and catalog.length_known
    np.testing.assert_allclose(catalog.box, box)
    assert (catalog.header.redshift, catalog.header.omega_m) == pytest.approx((redshift, omega_m))
    total = sum(piece()[0].sum(axis=0) for piece in catalog.pieces(500)[comm.rank :: comm.size])
    np.testing.assert_allclose(comm.allreduce(total) / count * 1e3, mean, atol=1e-3, rtol=0)
