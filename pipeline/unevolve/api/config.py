"""`init` as a function, and the config that it gives."""

import html
import tempfile
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from unevolve.api.inputs import Inputs, with_inputs
from unevolve.commands.init.draft import Settings
from unevolve.commands.init.goals import DEFAULT_GOAL, GOALS
from unevolve.commands.inspect import config_text, grave_doubts, settings_for_files
from unevolve.config.keys import flatten
from unevolve.errors import InputError, suggest
from unevolve.io.in_memory import column_names, is_path
from unevolve.launch.progress import warn
from unevolve.results.record import plain

_TITLE = "Settings from unevolve.init."


class Config(dict[str, Any]):
    """A config's sections as nested dictionaries, which may be changed. It prints as commented TOML."""

    def __init__(self, tables: Any = (), written: Settings | None = None) -> None:
        super().__init__(tables)
        self._written = written or {}

    def __repr__(self) -> str:
        return self._text(with_inputs(self, lambda _, value: value if is_path(value) else "(in memory)"))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def save(self, path: str | Path) -> None:
        """Write a TOML file for the command line. Tables and arrays are saved in files beside it.

        As in any such file, a relative path is then taken from the file's folder.
        """
        inputs = Inputs(Path(path).parent)
        text = self._text(with_inputs(self, inputs.path_of))
        inputs.write()
        Path(path).write_text(text, "utf-8")

    def _text(self, tables: dict[str, Any]) -> str:
        """A key keeps the comment that `init` gave it, for as long as it keeps its value."""
        left = {key: str(value) if is_path(value) else plain(value) for key, value in flatten(tables)}
        settings: Settings = {section: {} for section in self._written}
        for section, entries in self._written.items():
            for word, (value, comment) in entries.items():
                if word.startswith("#"):
                    if f"{section}.{word[2:]}" not in left:
                        settings[section][word] = value, comment
                elif (key := f"{section}.{word}") in left:
                    now = left.pop(key)
                    is_input = word.endswith(("catalog", "randoms", "field", "mask"))
                    settings[section][word] = now, comment if is_input or now == plain(value) else ""
        for key, value in left.items():
            within = [section for section in self._written if key.startswith(f"{section}.")]
            section = max(within, key=len, default=key.partition(".")[0])
            settings.setdefault(section, {})[key[len(section) + 1 :]] = value, ""
        return config_text(_TITLE, settings)


def init(
    source: Any,
    *,
    goal: str = DEFAULT_GOAL,
    randoms: Any = None,
    mask: Any = None,
    redshifts: Sequence[float] = (),
    others: Any = None,
    mass_bins: int | None = None,
    turn: bool = False,
    overrides: Iterable[str] = (),
) -> Config:
    """Choose the settings that suit some data, as `unevolve init --from` does. Needs no MPI.

    Args:
        source: A catalogue or a mesh. Give a path, a list of paths, an array, or a table of astropy's,
            numpy's or pandas', or a dictionary of columns. A table is read as its file would be, with its
            units, and with the numbers in its `meta` as the header. An array [n, 3] holds x, y and z in
            Mpc/h, or RA, Dec and redshift.
        goal: What to measure: "bao", "bandpowers", "cosmology" or "maps".
        randoms: A random catalogue, in any of the same forms.
        mask: The path of a HEALPix map or of a list of cells; or a mesh.
        redshifts: The limits of a survey's redshift bins. Each bin becomes a part.
        others: More samples in the same volume.
        mass_bins: Split the halos by mass into this many samples.
        turn: Whether to rotate the box to fit the survey.
        overrides: Strings "section.key=value", as for `--set`. The other keys are chosen to suit them.

    Returns:
        The config, for `run`. It holds the tables and arrays themselves. Look over the lines marked CHECK.

    Raises:
        InputError: If the data cannot be read, or do not suit the goal.
    """
    if goal not in GOALS:
        raise InputError(f"unknown goal {goal!r}: {suggest(str(goal), GOALS)}")
    limits = [float(z) for z in redshifts]
    if len(limits) == 1 or limits != sorted(set(limits)) or not all(0 <= z <= 8 for z in limits):
        raise InputError(
            "redshifts takes the rising limits of the bins, from 0 to 8, such as [0.4, 0.6, 0.8]"
        )
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    with tempfile.TemporaryDirectory(prefix="unevolve-") as folder:
        inputs = Inputs(Path(folder))
        sources, randoms, masks, others = (
            [inputs.path_of(word, each) for each in _listed(given)]
            for word, given in (("catalog", source), ("randoms", randoms), ("mask", mask), ("sample", others))
        )
        if not sources:
            raise InputError("init needs a catalogue or a mesh: give a path, an array or a table")
        inputs.write()
        with inputs.naming():
            settings = settings_for_files(
                sources, overrides, goal, randoms, masks, limits, turn, others, mass_bins
            )

    def in_memory(word: str, path: str) -> Any:
        if (found := inputs.source_of(path)) is path and path.startswith(str(inputs.folder)):
            raise InputError(f"several tables were given for one {word}: join them, as astropy's vstack does")
        return found

    written = {
        section: {word: (value, inputs.named(comment)) for word, (value, comment) in entries.items()}
        for section, entries in settings.items()
    }
    text = config_text(_TITLE, written)
    for doubt in grave_doubts(text):
        warn(doubt)
    return Config(with_inputs(tomllib.loads(text), in_memory), written)


def _listed(given: Any) -> list[Any]:
    """A list of paths or of tables is several inputs. A list of rows or of columns is one."""
    if given is None:
        return []
    several = isinstance(given, list | tuple) and all(
        is_path(each) or column_names(each) is not None or getattr(each, "ndim", 0) > 1 for each in given
    )
    return list(given) if several else [given]
