"""Lets a config hold tables and arrays where the command line would have the paths of files."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from unevolve.errors import InputError
from unevolve.io.in_memory import Saved, is_path
from unevolve.parallel import Intracomm, on_root

#: The keys of [data] and [tracers.NAME] that may hold one.
_KEYS = ("catalog", "randoms", "field", "mask", "selection")


def with_inputs(tables: Mapping[str, Any], change: Callable[[str, Any], Any]) -> dict[str, Any]:
    """A copy of a config's sections, in which each input is replaced by `change(key, value)`."""

    def walk(table: Mapping[str, Any], above: tuple[str, ...]) -> dict[str, Any]:
        within = above[2:] if above[:1] == ("parts",) else above
        holds_data = within == ("data",) or (len(within) == 2 and within[0] == "tracers")
        changed = {}
        for word, value in table.items():
            if holds_data and word in _KEYS and value is not None:
                value = change(word, value)
            elif isinstance(value, Mapping):
                value = walk(value, (*above, word))
            changed[word] = value
        return changed

    return walk(tables, ())


class Inputs:
    """The tables and arrays of one call, each with the path that it is to have in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._saved: dict[str, Saved] = {}
        self._sources: dict[str, Any] = {}
        self._words: dict[str, str] = {}

    def __bool__(self) -> bool:
        return bool(self._saved)

    def path_of(self, word: str, source: Any) -> str:
        """Writes nothing. A path stands for itself."""
        if is_path(source):
            return str(source)
        saved = Saved(source, word)
        path = str(self.folder / saved.name)
        self._saved[path], self._sources[path], self._words[path] = saved, source, word
        return path

    def source_of(self, path: Any) -> Any:
        return self._sources.get(path, path)

    def saved(self, path: str) -> Saved:
        return self._saved[path]

    def check_alike(self, comm: Intracomm) -> None:
        """Only the first rank's rows are saved, so no other may have different ones. Collective."""
        if len(set(comm.allgather(tuple(saved.name for saved in self._saved.values())))) > 1:
            raise InputError(
                "the ranks were given different tables or arrays: give each the whole, or the path of a file"
            ).on_all_ranks()

    def write(self, comm: Intracomm | None = None) -> None:
        """A file appears whole, and its name tells its content. Collective, given `comm`."""

        def write_all() -> None:
            for path, saved in self._saved.items():
                self.folder.mkdir(parents=True, exist_ok=True)
                if not Path(path).exists():
                    with tempfile.TemporaryDirectory(prefix=".", dir=self.folder) as drafts:
                        saved.write(Path(drafts, saved.name))
                        Path(drafts, saved.name).replace(path)

        on_root(comm, write_all)

    def named(self, text: str) -> str:
        """A message with words in place of the paths, which the user has never seen."""
        for path, word in self._words.items():
            text = text.replace(path, f"the {word} in memory").replace(
                Path(path).name, f"the {word} in memory"
            )
        return text

    @contextmanager
    def naming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            error.args = (self.named(str(error)),)
            raise
