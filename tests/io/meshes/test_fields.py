"""Meshes written by numpy, h5py and astropy are read in blocks, and the reverse."""

import pickle
import sys

import h5py
import numpy as np
import pytest
from astropy.io import fits

from support import gather, make_mesh, scatter
from unevolve.errors import InputError
from unevolve.io.formats import bigfile
from unevolve.io.meshes.fields import check_field_header, read_field, write_field
from unevolve.mesh.box import Box
from unevolve.parallel import on_root

BOX = Box((120.0, 100.0, 90.0), (12, 9, 10))
# Whole numbers from 0 to 200, which every type here holds exactly.
WHOLE = np.random.default_rng(1).integers(0, 200, BOX.shape).astype(float)


def save_hdf5(path, values, name="group/delta", attrs=(), **options):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=values, **options).attrs.update(dict(attrs))


def save_scaled_fits(path, values):
    unit = fits.PrimaryHDU(values.copy())
    unit.scale("int16", bscale=0.5, bzero=100)
    unit.writeto(path)


SAVERS = {
    "f2.npy": lambda path, v: np.save(path, v.astype("f2")),
    "long.npy": lambda path, v: np.save(path, v.astype(np.longdouble)),
    "big_endian.npy": lambda path, v: np.save(path, v.astype(">f4")),
    "fortran.npy": lambda path, v: np.save(path, np.asfortranarray(v)),
    "u1.npy": lambda path, v: np.save(path, v.astype("u1")),
    "plain.npz": lambda path, v: np.savez(path, v, BoxSize=BOX.size),
    "packed.npz": lambda path, v: np.savez_compressed(path, delta=v, mask=v > 9),
    "packed_fortran.npz": lambda path, v: np.savez_compressed(path, np.asfortranarray(v, ">f8")),
    "plain.h5": lambda path, v: save_hdf5(path, v, attrs={"BoxSize": BOX.size}),
    "packed.hdf5": lambda path, v: save_hdf5(path, v.astype(">i4"), compression="gzip"),
    "plain.fits": lambda path, v: fits.writeto(path, v),
    "scaled.fits": save_scaled_fits,
    "tiled.fits": lambda path, v: fits.CompImageHDU(v.astype("i4")).writeto(path),
}


@pytest.fixture
def folder(comm, tmp_path):
    return comm.bcast(tmp_path)


@pytest.mark.mpi
@pytest.mark.parametrize("name", SAVERS)
def test_each_format_gives_the_values_saved(comm, folder, name):
    mesh = make_mesh(comm, precision="single")
    on_root(comm, lambda: SAVERS[name](folder / name, WHOLE))
    local = read_field(mesh, folder / name)
    assert local.dtype == np.float32 and local.flags.c_contiguous
    np.testing.assert_array_equal(gather(mesh, local), WHOLE)


def load(path):
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["Field"][...]
    if path.suffix:
        return np.load(path) if path.suffix == ".npy" else fits.getdata(path)
    column = bigfile.open_column(path / "Field")
    return column.read(0, column.rows).reshape(column.attrs["ndarray.shape"])


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.fits", "a"])
def test_written_fields_open_in_their_own_libraries(comm, folder, engine, name):
    mesh = make_mesh(comm, engine=engine)
    for axis in (None, 0, 1, 2):  # each replaces the one before
        write_field(mesh, scatter(mesh, WHOLE), folder / name, axis)
        expected = WHOLE if axis is None else WHOLE.take([0], axis)
        np.testing.assert_array_equal(on_root(comm, lambda: load(folder / name)), expected.squeeze())
        again = gather(mesh, read_field(mesh, folder / name, flat_axis=axis))
        np.testing.assert_array_equal(again, np.broadcast_to(expected, BOX.shape))
    assert [path.name for path in folder.iterdir()] == [name]


@pytest.mark.mpi
def test_ranks_without_cells_take_part(comm, folder):
    mesh, whole = make_mesh(comm, shape=(2, 2, 4)), WHOLE[:2, :2, :4]
    for name in ("a.npy", "a"):
        write_field(mesh, scatter(mesh, whole), folder / name)
        np.testing.assert_array_equal(gather(mesh, read_field(mesh, folder / name)), whole)


@pytest.mark.mpi
def test_a_folder_with_other_contents_is_left_alone(comm, folder):
    mesh = make_mesh(comm)
    write_field(mesh, scatter(mesh, WHOLE), folder / "a")
    on_root(comm, lambda: (folder / "a" / "notes.txt").write_text("mine"))
    for target in (folder / "a", folder, folder / "a" / "notes.txt", folder / "no" / "b.npy"):
        with pytest.raises(InputError):
            write_field(mesh, scatter(mesh, WHOLE), target)
    assert (folder / "a" / "notes.txt").read_text() == "mine"


@pytest.mark.mpi
def test_an_altered_bigfile_fails_on_all_ranks(comm, folder):
    mesh, data = make_mesh(comm), folder / "a" / "Field" / "000000"
    write_field(mesh, scatter(mesh, WHOLE), folder / "a")
    on_root(comm, lambda: data.write_bytes(data.read_bytes()[:-1] + b"\x01"))
    with pytest.raises(InputError, match="checksum"):
        read_field(mesh, folder / "a")


@pytest.mark.parametrize(
    "name", ["f2.npy", "plain.npz", "packed.npz", "plain.h5", "plain.fits", "tiled.fits"]
)
def test_a_file_cut_short_is_refused_from_its_header(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path, WHOLE)
    path.write_bytes(path.read_bytes()[: -3000 if name == "tiled.fits" else path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=name):
        check_field_header(BOX, path)


def save_hollow_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("delta", BOX.shape, "f4")


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("missing.npy", lambda path: None, "No such file"),
        ("empty.npy", lambda path: path.touch(), "is empty"),
        ("text.npy", lambda path: path.write_text("1 2 3"), "is not an .npy"),
        ("folder", lambda path: path.mkdir(), "not a bigfile"),
        ("shape.npy", lambda path: np.save(path, WHOLE.T), r"shape \(10, 9, 12\)"),
        ("flat.npy", lambda path: np.save(path, WHOLE.ravel()), "no 3D mesh"),
        ("complex.npy", lambda path: np.save(path, WHOLE * 1j), "complex128"),
        ("objects.npy", lambda path: np.save(path, WHOLE.astype(object)), "pickled"),
        ("objects.npz", lambda path: np.savez(path, WHOLE.astype(object)), "pickled"),
        ("pickle.npy", lambda path: path.write_bytes(pickle.dumps(WHOLE)), "pickle"),
        ("two.npz", lambda path: np.savez(path, a=WHOLE, b=WHOLE), "several meshes"),
        ("box.h5", lambda path: save_hdf5(path, WHOLE, attrs={"BoxSize": 120.0}), "BoxSize"),
        ("hollow.h5", save_hollow_hdf5, "never written"),
    ],
)
def test_bad_files_are_named_with_their_cause(tmp_path, name, save, message):
    save(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        check_field_header(BOX, tmp_path / name)


def test_a_dataset_is_chosen_by_name(tmp_path):
    np.savez(tmp_path / "two.npz", first=WHOLE, second=WHOLE > 9)
    assert check_field_header(BOX, tmp_path / "two.npz", "second").array.dtype == bool
    with pytest.raises(InputError, match="did you mean 'second'"):
        check_field_header(BOX, tmp_path / "two.npz", "secnd")


def test_a_missing_extra_is_explained(tmp_path, monkeypatch):
    (tmp_path / "a.asdf").write_text("#ASDF 1.0.0\n")
    monkeypatch.setitem(sys.modules, "abacusnbody", None)
    with pytest.raises(InputError, match=r"pip install 'unevolve\[abacus\]'"):
        check_field_header(BOX, tmp_path / "a.asdf")


@pytest.mark.stack
def test_nbodykit_opens_a_written_mesh(comm, tmp_path):
    from nbodykit.source.mesh import BigFileMesh

    mesh = make_mesh(comm)
    write_field(mesh, scatter(mesh, WHOLE), tmp_path / "a")
    theirs = BigFileMesh(str(tmp_path / "a"), "Field")
    np.testing.assert_array_equal(theirs.attrs["BoxSize"], BOX.size)
    np.testing.assert_allclose(theirs.to_real_field()[...], WHOLE)


@pytest.mark.mpi
def test_the_mesh_that_nbodykit_wrote(comm, outside_data):
    mesh = make_mesh(comm, (64,) * 3, (375.0,) * 3)
    raw = np.fromfile(outside_data / "nbody/observed/Field/000000", "<f4").reshape(64, 64, 64)
    for path in ("nbody/observed", "nbody/observed/Field"):
        np.testing.assert_array_equal(read_field(mesh, outside_data / path), scatter(mesh, raw))
