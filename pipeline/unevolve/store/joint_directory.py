"""The directory of a config with parts: a run directory for each under `parts/`, and the joint result."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path

from unevolve.errors import InputError
from unevolve.store.claims import reserving
from unevolve.store.records import checksum, names_in, read_if_there, read_record, seal, write_atomically
from unevolve.store.rundir import LITTER, PARTS_RECORD, RunDirectory


class PartsDirectory:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._folder, self._record = self.path / "parts", self.path / PARTS_RECORD
        #: The checksum of each file that was written at the top.
        self._written = self._folder / ".published.json"

    @classmethod
    def above(cls, directory: RunDirectory) -> PartsDirectory | None:
        """The one that a run directory is a part of."""
        path = directory.path.absolute()
        return whole if path.parent.name == "parts" and (whole := cls(path.parent.parent)).exists() else None

    def runs(self) -> dict[str, RunDirectory]:
        """Its parts; or, if the path is that of a plain run, that run under an empty name."""
        return self.parts() if self.exists() else {"": RunDirectory(self.path)}

    def exists(self) -> bool:
        return self._record.exists()

    def part(self, name: str) -> RunDirectory:
        return RunDirectory(self._folder / name)

    def check_ours(self) -> None:
        """Refuse a path that is neither new, empty nor such a directory. Changes nothing."""
        if not self.exists() and (names := set(names_in(self.path)) - LITTER - {"parts"}):
            raise InputError(
                f"--out {self.path} holds files that are not from a run with parts, such as {min(names)}: "
                "choose a new or empty directory"
            )

    def expected(self) -> dict[str, str]:
        """For each part of the config that was last started here, the checkpoint of its last task."""
        if (record := read_record(self._record)) is None:
            raise InputError(f"{self._record} is missing or damaged: `unevolve run` or `submit` restores it")
        return record["parts"]

    def parts(self) -> dict[str, RunDirectory]:
        return {name: self.part(name) for name in self.expected()}

    def has_only_maps(self) -> bool:
        """Then its parts, which must have begun, have nothing to join."""
        return next(iter(self.parts().values())).config().sampling.only

    def blinded(self) -> list[RunDirectory]:
        """The parts that are, of this config and of earlier ones."""
        return [part for part in map(self.part, sorted(names_in(self._folder))) if part.blinded()]

    def reserved(self, parts: Mapping[str, str]) -> AbstractContextManager[None]:
        """While this is held, the directory is refused to settings that expect other checkpoints."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"--out {self.path}: {error.strerror}; choose a directory that can be written"
            ) from None
        return reserving(self._folder, repr(parts), self.path)

    def expect(self, parts: Mapping[str, str]) -> None:
        """The joint result of other settings goes."""
        with self.reserved(parts):
            before = read_record(self._record) or {}
            if list(before.get("parts", {}).items()) != list(parts.items()):
                write_atomically(self._record, seal({"parts": parts}), self._folder)
                self.publish({})

    def unfinished(self) -> list[str]:
        return [
            name
            for name, last in self.expected().items()
            if self.part(name).last_checkpoint() != last or not self.part(name).manifest(last).exists()
        ]

    def publish(self, files: Mapping[str, bytes]) -> None:
        """Make the top show these files, and none that it was given before. The user's own edits stay."""
        before = (read_record(self._written) or {}).get("files", {})
        for name in before.keys() - files.keys():
            if checksum(read_if_there(self.path / name) or b"") == before[name]:
                (self.path / name).unlink(missing_ok=True)
        if (now := {name: checksum(content) for name, content in files.items()}) != before:
            write_atomically(self._written, seal({"files": now}), self._folder)
        for name, content in files.items():
            if read_if_there(self.path / name) != content:
                (self.path / name).parent.mkdir(exist_ok=True)
                write_atomically(self.path / name, content, self._folder)
