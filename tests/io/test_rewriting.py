"""A catalogue's copy has the new positions, and all else as it was."""

import gzip

import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.table import Table
from pyarrow import parquet

from catalog_files import ALL, COUNT, FORMATS, NAMES, POSITIONS
from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.io.catalogs.columns import choose_columns
from unevolve.io.rewriting.files import check_rewritable, rewrite
from unevolve.io.tables.rows import open_rows

TABLE = Table(ALL, names=NAMES, meta={"ORIGIN": "here"})
WRITERS = {name: entry[0] for name, entry in FORMATS.items()} | {
    "table.parquet": lambda path: parquet.write_table(pa.table(dict(TABLE.items())), path, 250),
    "lists.parquet": lambda path: parquet.write_table(
        pa.table({"pos": pa.array(POSITIONS.tolist(), pa.list_(pa.float32())), "id": np.arange(COUNT)}), path
    ),
    "image.fits": lambda path: fits.writeto(path, POSITIONS),
    "table.fits.gz": TABLE.write,
    "table.ecsv": TABLE.write,
    "records.npz": lambda path: np.savez(path, halos=TABLE.as_array(), BoxSize=100.0),
}
REFUSED = [name for name in WRITERS if name.startswith(("gadget", "part*"))]


def read(rows, columns):
    return np.concatenate([piece() for piece in rows.pieces(columns, 10**6, columns)])


def copied(source, change, name="copy"):
    """The copy's path, and the columns that were changed."""
    rows, target = open_rows(source), source.with_name(f"{name}-{source.name}")
    columns = choose_columns(rows, DataSection()).position
    check_rewritable(rows, columns, target)
    rewrite(rows, columns, np.array_split(change(read(rows, columns)), 7), target, target.suffix)
    return target, columns


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in REFUSED])
def test_only_the_positions_change(tmp_path, comm, name):
    WRITERS[name](tmp_path / name)
    old = open_rows(tmp_path / name)
    stays = np.arange(COUNT)[:, None] % 5 == 0
    target, columns = copied(tmp_path / name, lambda values: np.where(stays, np.nan, 2 * values + [1, 2, 3]))

    new, before = open_rows(target), read(old, columns)
    assert (new.format, new.labels, str(new.attrs)) == (old.format, old.labels, str(old.attrs))
    np.testing.assert_allclose(read(new, columns), np.where(stays, before, 2 * before + [1, 2, 3]), rtol=2e-7)
    for column in {(array, i) for array, count in old.members.items() for i in range(count)} - set(columns):
        np.testing.assert_array_equal(read(new, [column]), read(old, [column]))
    for word, array in new.arrays.items():
        assert (array.dtype, array.shape) == (old.arrays[word].dtype, old.arrays[word].shape)
        array.verify(comm)


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_written_is_refused(tmp_path, name):
    WRITERS[name](tmp_path / name)
    with pytest.raises(InputError, match="files of a catalogue"):
        copied(tmp_path / name, np.negative)


def test_whole_numbers_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", POSITIONS.astype(int))
    with pytest.raises(InputError, match="would round"):
        copied(tmp_path / "a.npy", np.negative)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_text_keeps_its_words_comments_and_line_ends(tmp_path, encoding):
    form = '# Göttingen\r\nname,x,y,z,n\r\n"a, b",{},"say ""hi"""\r\n# gap\r\n\r\né,{},\r\nc,1.5,,3.5,x'
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(form.format('1, 2,"3"', "4,5,6").encode(encoding)))
    target, _ = copied(tmp_path / "a.csv.gz", lambda values: values + values.sum(1, keepdims=True))
    expected = form.format('7.00000000, 8.00000000,"9.00000000"', "19.0000000,20.0000000,21.0000000")
    assert gzip.decompress(target.read_bytes()) == expected.encode(encoding)


def test_fits_keeps_its_other_units_and_has_true_checksums(tmp_path):
    table = fits.table_to_hdu(TABLE)
    table.columns.add_col(fits.Column("tiles", "PJ()", array=[np.arange(i % 4) for i in range(COUNT)]))
    units = fits.HDUList([fits.PrimaryHDU(), table, fits.ImageHDU(np.ones((2, 2, 2)), name="MORE")])
    units.writeto(tmp_path / "a.fits", checksum=True)
    with fits.open(copied(tmp_path / "a.fits", np.negative)[0]) as found:
        assert [(unit.verify_checksum(), unit.verify_datasum()) for unit in found] == [(1, 1)] * 3
        assert (found[1].header["ORIGIN"], found[1].data["tiles"][3].tolist()) == ("here", [0, 1, 2])
        np.testing.assert_array_equal(found[1].data["y"], -POSITIONS[:, 1])


def test_the_sources_of_a_virtual_dataset_are_left_alone(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as part, h5py.File(tmp_path / "all.h5", "w") as whole:
        layout = h5py.VirtualLayout(POSITIONS.shape, float)
        layout[:] = h5py.VirtualSource(part.create_dataset("pos", data=POSITIONS))
        whole.create_virtual_dataset("pos", layout)
    with pytest.raises(InputError, match="in other files"):
        copied(tmp_path / "all.h5", np.negative)
