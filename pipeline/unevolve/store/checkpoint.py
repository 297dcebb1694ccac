"""Checkpoints: a manifest, NAME.json, and for fields and attached files a bigfile beside it.

The manifest is renamed into place last and holds a checksum of all the rest, so a checkpoint is absent,
whole, or known to be damaged. Nothing in it depends on the ranks or the engine that wrote it.
"""

from __future__ import annotations

import math
import secrets
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, cast

import numpy as np

from unevolve.errors import UnevolveError, suggest
from unevolve.io.formats import bigfile
from unevolve.io.slabs import redistribute, slab_of
from unevolve.mesh.box import Block, Shape
from unevolve.parallel import on_root, together
from unevolve.store.records import checksum, read_if_there, seal, sync_folder, unseal, write_durably

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from unevolve.mesh.protocol import Mesh

# All attached files are stored end to end in one. No field can have this name.
_ATTACHED = "+files"


class Origin(TypedDict):
    """How a checkpoint was made."""

    seconds: float
    ranks: int
    version: str


class _Field(TypedDict):
    shape: Shape
    dtype: str
    crc: int
    header: str


class _File(TypedDict):
    offset: int
    length: int
    sha256: str


class DamagedCheckpoint(UnevolveError):
    path: Path
    cause: str
    #: Tells the checkpoint that was found damaged from a later one of the same name.
    identity: str


def identity_of(path: Path) -> str:
    return checksum(read_if_there(path) or b"")


class Checkpoint:
    """A stored result. Opening one reads only its manifest."""

    def __init__(self, path: Path) -> None:
        raw = read_if_there(path)
        self.path, self._identity = path, checksum(raw or b"")
        record = unseal(raw or b"", path)
        if record is None:
            raise self._damaged("it is missing" if raw is None else "it does not match its checksum")
        self.meta: dict[str, Any] = record["meta"]
        self.origin: Origin = record["origin"]
        self.folder: Path = path.with_name(record["folder"])
        self._fields: dict[str, _Field] = record["fields"]
        self._files: dict[str, _File] = record["files"]

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    @property
    def fields(self) -> list[str]:
        return list(self._fields)

    @property
    def files(self) -> dict[str, str]:
        """The SHA-256 of each attached file, by name."""
        return {name: entry["sha256"] for name, entry in self._files.items()}

    @property
    def field_bytes(self) -> int:
        return sum(math.prod(f["shape"]) * np.dtype(f["dtype"]).itemsize for f in self._fields.values())

    def read(self, name: str, mesh: Mesh) -> np.ndarray:
        """This rank's block of a real field or of its modes, in the mesh's precision. Collective."""
        if np.dtype(self._entry(name)["dtype"]).kind == "c":
            shape, block, dtype = mesh.box.mode_shape, mesh.modes, np.result_type(mesh.dtype, np.complex64)
        else:
            shape, block, dtype = mesh.box.shape, mesh.cells, mesh.dtype
        if tuple(self._entry(name)["shape"]) != tuple(shape):
            raise UnevolveError(
                f"{self.folder / name} has the shape {self._entry(name)['shape']}, not {shape}"
            )
        return self.read_block(name, block, mesh.comm).astype(dtype, copy=False)

    def read_block(self, name: str, block: Block, comm: Intracomm) -> np.ndarray:
        """Any block of a field, in the stored precision, once the whole field is verified. Collective."""
        shape = cast(Shape, tuple(self._entry(name)["shape"]))
        slab = slab_of(shape, comm)
        with together(comm), self._reading():
            planes = self._column(name).read_block(shape, slab)
        total = comm.allreduce(_sum_of_crcs(planes, slab.start[0]))
        with together(comm):
            self._compare(name, total)
        return redistribute(planes, slab, block, comm)

    def file(self, name: str) -> bytes:
        entry = self._files[name]
        with self._reading(), (self.folder / _ATTACHED).open("rb") as attached:
            attached.seek(entry["offset"])
            content = attached.read(entry["length"])
        if checksum(content) != entry["sha256"]:
            raise self._damaged(f"its {name} does not match its checksum")
        return content

    def check(self) -> None:
        """The quick test: all but the values of the fields."""
        with self._reading():
            for name in self._fields:
                self._column(name)
        for name in self._files:
            self.file(name)

    def verify(self, comm: Intracomm | None = None) -> None:
        """Compare every field with its checksum, a plane at a time. Collective, given `comm`."""
        for name, entry in self._fields.items():
            if comm is None:
                self._compare(name, self._scan(name, range(entry["shape"][0])))
                continue
            with together(comm):
                part = self._scan(name, slab_of(entry["shape"], comm).indices(0).tolist())
            self._compare(name, comm.allreduce(part))

    def _scan(self, name: str, planes: range | list[int]) -> int:
        size = math.prod(self._fields[name]["shape"][1:])
        with self._reading():
            column = self._column(name)
            return sum(_sum_of_crcs(column.read(x * size, (x + 1) * size)[None], x) for x in planes)

    def _entry(self, name: str) -> _Field:
        if name not in self._fields:
            raise UnevolveError(f"{self.path} holds no field '{name}': {suggest(name, self._fields)}")
        return self._fields[name]

    def _column(self, name: str) -> bigfile.Column:
        if _header_checksum(self.folder / name) != self._fields[name]["header"]:
            raise self._damaged(f"the header of its field {name} does not match its checksum")
        return bigfile.open_column(self.folder / name)

    def _compare(self, name: str, total: int) -> None:
        if total != self._fields[name]["crc"]:
            raise self._damaged(f"its field {name} does not match its checksum")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except bigfile.DamagedFile:
            raise self._damaged("a file of one of its fields is missing or cut short") from None
        except (FileNotFoundError, NotADirectoryError) as error:
            raise self._damaged(f"{error.filename} is missing") from None

    def _damaged(self, cause: str) -> DamagedCheckpoint:
        error = DamagedCheckpoint(
            f"the checkpoint {self.path} is damaged: {cause}; `unevolve run` recomputes it"
        )
        error.path, error.cause, error.identity = self.path, cause, self._identity
        return error


class Draft:
    """A checkpoint being written in `scratch`, a folder on the same filesystem. Collective."""

    def __init__(self, scratch: Path, comm: Intracomm) -> None:
        self._comm, self._folder, self._manifest = comm, scratch / "draft", scratch / "draft.json"
        self._fields: dict[str, _Field] = {}

    def add_field(self, name: str, local: np.ndarray, mesh: Mesh) -> None:
        real = not np.iscomplexobj(local)
        shape, block = (mesh.box.shape, mesh.cells) if real else (mesh.box.mode_shape, mesh.modes)
        if local.shape != tuple(block.shape):
            raise ValueError(
                f"the field {name} has the shape {local.shape}, and this rank's block {block.shape}"
            )
        comm, path, slab = self._comm, self._folder / name, slab_of(shape, self._comm)
        planes = redistribute(local, block, slab, comm)
        bigfile.write_mesh(path, planes, slab, shape, comm, bigfile.mesh_attributes(mesh.box))
        self._fields[name] = {
            "shape": shape,
            "dtype": local.dtype.str,
            "crc": comm.allreduce(_sum_of_crcs(planes, slab.start[0])),
            "header": on_root(comm, lambda: _header_checksum(path)),
        }

    def commit(
        self,
        path: Path,
        meta: Mapping[str, object],
        files: Mapping[str, bytes],
        origin: Origin,
        allow: Callable[[], None] = lambda: None,
    ) -> None:
        """Make the checkpoint appear at `path`, unless `allow`, called on rank 0 at the last moment, raises.

        One that is already there stays whole until then; its folder is left for the caller to remove.
        """

        def move_into_place() -> None:
            token = secrets.token_hex(4)
            folder = path.with_suffix("")
            if folder.exists():
                folder = path.with_suffix(f".{token}")
            record = {"origin": {**origin, "token": token}, "folder": folder.name, "fields": self._fields}
            write_durably(self._manifest, seal({**record, "files": self._attach(files), "meta": meta}))
            allow()
            if self._fields or files:
                for part in [*self._fields, "."]:
                    sync_folder(self._folder / part)
                self._folder.rename(folder)
            self._manifest.replace(path)
            sync_folder(path.parent)

        on_root(self._comm, move_into_place)

    def _attach(self, files: Mapping[str, bytes]) -> dict[str, _File]:
        entries, offset = {}, 0
        for name, content in files.items():
            entries[name] = _File(offset=offset, length=len(content), sha256=checksum(content))
            offset += len(content)
        if files:
            self._folder.mkdir(exist_ok=True)
            write_durably(self._folder / _ATTACHED, b"".join(files.values()))
        return entries


def _sum_of_crcs(planes: np.ndarray, first: int) -> int:
    """Ranks can add this up in any split. Unlike bigfile's sum of bytes, it notices misplaced data."""
    return sum(zlib.crc32(plane.data, first + x) for x, plane in enumerate(planes))


def _header_checksum(column: Path) -> str:
    return checksum((column / "header").read_bytes() + (column / "attr-v2").read_bytes())
