"""Binary catalogues. Where the format allows, the file is copied and its values are changed in place."""

import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.errors import InputError
from unevolve.io.formats import bigfile
from unevolve.io.tables.rows import Column

Pieces = Iterable[np.ndarray]
#: Opens an array for writing, and names the field if it is a table of records. A map of a file is made anew
#: for each piece, so that its pages leave the process.
Opener = Callable[[str], tuple[Any, str | None]]
_PARQUET_ROWS = 2**18


def _put(values: np.ndarray, member: int, new: np.ndarray) -> None:
    np.copyto(values[:, member] if values.ndim == 2 else values, new, "same_kind", where=~np.isnan(new))


def _edit(opener: Opener, columns: Sequence[Column], pieces: Pieces) -> None:
    start = 0
    for piece in pieces:
        rows = slice(start, start + len(piece))
        for (name, member), new in zip(columns, piece.T, strict=True):
            array, field = opener(name)
            # As the readers do, take [3, points] for vectors that were saved on their side.
            turned = len(array.shape) == 2 and array.shape[0] == 3 and array.shape[1] > 7
            part = (slice(None), rows) if turned else rows
            block = array[part]
            _put(block[field] if field else block.T if turned else block, member, new)
            array[part] = block
        start = rows.stop


def rewrite_npy(source: Path, draft: Path, columns: Sequence[Column], pieces: Pieces) -> None:
    shutil.copyfile(source, draft)
    _edit(lambda name: (np.load(draft, "r+"), name or None), columns, pieces)


def rewrite_npz(source: Path, draft: Path, columns: Sequence[Column], pieces: Pieces) -> None:
    with zipfile.ZipFile(source) as old, tempfile.TemporaryDirectory(dir=draft.parent, prefix=".") as folder:
        places = {}
        for name, _ in columns:
            array, _, field = (name, "", "") if f"{name}.npy" in old.namelist() else name.rpartition("/")
            places[name] = f"{array}.npy", field or None
        copies = {member: old.extract(member, folder) for member, _ in places.values()}
        _edit(lambda name: (np.load(copies[places[name][0]], "r+"), places[name][1]), columns, pieces)
        with zipfile.ZipFile(draft, "w") as new:
            for member in old.infolist():
                copy = copies.get(member.filename)
                with (
                    open(copy, "rb") if copy else old.open(member) as content,
                    new.open(member, "w", force_zip64=True) as target,
                ):
                    shutil.copyfileobj(content, target)


def rewrite_hdf5(source: Path, draft: Path, columns: Sequence[Column], pieces: Pieces) -> None:
    import h5py

    def opener(name: str) -> tuple[Any, str | None]:
        array, _, field = (name, "", "") if name in file else name.rpartition("/")
        if file[array].is_virtual or file[array].external:  # writing to it would change those files
            raise InputError(f"{source} keeps the values of {array} in other files: give each of those")
        return file[array], field or None

    shutil.copyfile(source, draft)
    with h5py.File(draft, "r+", locking=False) as file:
        _edit(opener, columns, pieces)


def rewrite_fits(source: Path, draft: Path, columns: Sequence[Column], pieces: Pieces) -> None:
    from astropy.io import fits

    shutil.copyfile(source, draft)
    with warnings.catch_warnings(action="ignore"), fits.open(source) as units:
        table = columns[0][0].partition("/")[0]
        number = int(table) if table.isdecimal() else units.index_of(table)
        unit = units[number]
        header = unit.header
        fields = {name: name.partition("/")[2] or None for name, _ in columns}
        shape = tuple(header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1))
        if isinstance(unit, fits.BinTableHDU):
            layout, shape = unit.columns.dtype.newbyteorder(">"), shape[:1]
            plain = not any(
                unit.columns[field].bscale or unit.columns[field].bzero for field in fields.values()
            )
        else:
            layout = np.dtype(f">f{abs(header['BITPIX']) // 8}")
            plain = type(unit) in (fits.PrimaryHDU, fits.ImageHDU) and not header.get("BZERO")
            plain = plain and header.get("BSCALE", 1) == 1
        if not plain:
            raise InputError(f"{source} is scaled, compressed or ASCII: save it as a plain binary table")
        mapped = partial(np.memmap, draft, layout, "r+", units.fileinfo(number)["datLoc"], shape)
    _edit(lambda name: (mapped(), fields[name]), columns, pieces)
    if "DATASUM" in header or "CHECKSUM" in header:
        with warnings.catch_warnings(action="ignore"), fits.open(draft, "update") as units:
            units[number].add_checksum()


def rewrite_bigfile(source: Path, draft: Path, columns: Sequence[Column], pieces: Pieces) -> None:
    for file in filter(Path.is_file, source.rglob("*")):
        (draft / file.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, draft / file.relative_to(source))
    blocks = {name: bigfile.Editable(bigfile.open_column(draft / name)) for name, _ in columns}
    _edit(lambda name: (blocks[name], None), columns, pieces)
    for block in blocks.values():
        block.seal()


def rewrite_parquet(source: Path, draft: Path, columns: Sequence[Column], pieces: Pieces) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    def changed(old: Any, member: int, new: np.ndarray) -> Any:
        flat = old.flatten() if pa.types.is_nested(old.type) else old
        values = np.array(flat.to_numpy(zero_copy_only=False), float).reshape(len(old), -1)
        _put(values, member, new)
        cells = pa.array(values.ravel(), mask=np.array(flat.is_null())).cast(flat.type, safe=False)
        if flat is old:
            return cells
        return pa.FixedSizeListArray.from_arrays(cells, values.shape[1]).cast(old.type)

    pieces, waiting = iter(pieces), np.empty((0, len(columns)))
    with parquet.ParquetFile(source) as file:
        codec = file.metadata.row_group(0).column(0).compression.replace("UNCOMPRESSED", "NONE")
        with parquet.ParquetWriter(draft, file.schema_arrow, compression=codec) as writer:
            for batch in file.iter_batches(_PARQUET_ROWS, use_threads=False):
                while len(waiting) < len(batch):
                    waiting = np.concatenate([waiting, next(pieces)])
                piece, waiting = np.split(waiting, [len(batch)])
                for (name, member), new in zip(columns, piece.T, strict=True):
                    place = batch.schema.get_field_index(name)
                    batch = batch.set_column(place, batch.field(place), changed(batch[name], member, new))
                writer.write_batch(batch)
