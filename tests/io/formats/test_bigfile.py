import numpy as np
import pytest

from unevolve.io.formats import bigfile
from unevolve.io.formats.bigfile import DamagedFile, open_column
from unevolve.mesh.box import Block, Box, split

SHAPE = (3, 5, 4)
WHOLE = np.random.default_rng(0).normal(size=SHAPE)


def block_along(axis, comm):
    first, last = map(int, split(SHAPE[axis], comm.size)[comm.rank : comm.rank + 2])
    start, shape = [0, 0, 0], list(SHAPE)
    start[axis], shape[axis] = first, last - first
    return Block(tuple(start), tuple(shape))


def write(folder, comm, whole=WHOLE, axis=0, **attrs):
    path, block = comm.bcast(folder) / "Field", block_along(axis, comm)
    attrs |= bigfile.mesh_attributes(Box((1.0, 2.0, 3.0), SHAPE))
    bigfile.write_mesh(path, whole[block.slices], block, SHAPE, comm, attrs)
    return path


@pytest.mark.mpi
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_a_mesh_in_several_files_reads_back_in_another_layout(tmp_path, comm, monkeypatch, axis, dtype):
    monkeypatch.setattr(bigfile, "FILE_BYTES", 70)
    whole = WHOLE.astype(dtype)
    column = open_column(write(tmp_path, comm, whole, axis))
    column.verify(comm)
    block = block_along((axis + 1) % 3, comm)
    assert len(column.file_rows) > 3
    assert b"".join(file.read_bytes() for file in sorted(column.path.glob("0*"))) == whole.tobytes()
    np.testing.assert_array_equal(column.read_block(SHAPE, block), whole[block.slices])


@pytest.mark.mpi
@pytest.mark.stack
def test_the_bigfile_package_reads_ours_and_would_write_the_same_header(tmp_path, comm):
    import bigfile as package

    path = write(tmp_path, comm, axis=1, note="two\nlines é", empty="", seed=3)
    with package.File(str(path.parent))["Field"] as theirs:
        np.testing.assert_array_equal(theirs[:], WHOLE.ravel())
        assert theirs.attrs["note"] == "two\nlines é"
        assert list(theirs.attrs["ndarray.shape"]) == list(SHAPE)
        assert list(theirs.attrs["seed"]) == [3]
    with package.File(str(tmp_path / "theirs"), create=True) as file:
        file.create_from_array("Field", WHOLE.ravel(), Nfile=1).close()
    assert (tmp_path / "theirs/Field/header").read_text() == (path / "header").read_text()


@pytest.mark.stack
@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<u8", ">i4"])
def test_we_read_what_the_bigfile_package_writes(tmp_path, comm, dtype):
    import bigfile as package

    rows = np.arange(150).reshape(50, 3).astype(dtype)
    with package.File(str(tmp_path), create=True) as file:
        with file.create("1/Position", (dtype, (3,)), size=50, Nfile=12) as theirs:
            theirs.write(0, rows.copy())  # it swaps bytes in place
        with file.create("Header") as theirs:
            theirs.attrs["Name"], theirs.attrs["Long"] = "a b #HUMANE", np.arange(99.0)
    column, header = open_column(tmp_path / "1/Position"), open_column(tmp_path / "Header")
    column.verify(comm)
    assert bigfile.list_columns(tmp_path) == ["1/Position", "Header"]
    assert column.read(7, 44).dtype.isnative
    np.testing.assert_array_equal(column.read(7, 44), rows[7:44])
    assert column.read(50, 50).shape == (0, 3)
    assert header.attrs["Name"] == "a b #HUMANE"
    np.testing.assert_array_equal(header.attrs["Long"], np.arange(99.0))


def test_an_old_snapshot_with_binary_attributes(outside_data, comm):
    snapshot = outside_data / "snapshots/mpgadget_ic"
    column = open_column(snapshot / "1/Position")
    column.verify(comm)
    assert open_column(snapshot / "header").attrs["BoxSize"] == [32000]
    mean = column.read(0, column.rows).mean(axis=0, dtype="f8")
    np.testing.assert_allclose(mean, [16233.398, 15802.734, 15855.469], atol=1e-3)


def test_rows_beyond_32_bits(tmp_path):
    rows = 2**32 + 2
    (tmp_path / "header").write_text(f"DTYPE: <f4\nNMEMB: 1\nNFILE: 1\n000000: {rows} : 0 : 0\n")
    with (tmp_path / "000000").open("wb") as sparse:
        sparse.seek(4 * (rows - 1))
        sparse.write(np.float32(7).tobytes())
    assert open_column(tmp_path).read(rows - 2, rows).tolist() == [0, 7]
    (tmp_path / "000000").unlink()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "harm", "cause"),
    [
        ("000000", lambda raw: raw[:-1], "promises 480 bytes and the file has 479"),
        ("000000", lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]), "checksum"),
        ("header", lambda raw: raw[:30], "list the files"),
        ("header", lambda raw: raw.replace(b"f8", b"f7"), "not a type"),
        ("attr-v2", lambda raw: raw[:30], "attributes"),
    ],
)
def test_damage_is_named_on_every_rank(tmp_path, comm, name, harm, cause):
    path = write(tmp_path, comm)
    if comm.rank == 0:
        (path / name).write_bytes(harm((path / name).read_bytes()))
    comm.barrier()
    with pytest.raises(DamagedFile, match=f"{name} is damaged.*{cause}"):
        open_column(path).verify(comm)
