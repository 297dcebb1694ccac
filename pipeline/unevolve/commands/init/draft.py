"""A config with a comment on each key. A key is written once, so that its comment is true of its value."""

from collections import defaultdict
from typing import Any

import numpy as np

from unevolve.commands.init.request import Entry, Request, Tables
from unevolve.config import config_from_dict
from unevolve.config.load import apply_override

#: By section and key. A key that starts with # is only a suggestion, or with no value, only a remark.
Settings = dict[str, dict[str, Entry]]
#: Other sections follow these.
_ORDER = (
    "box", "cosmology", "model", "truth", "data", "parameters", "priors", "halos", "estimator", "calibration",
    "optimizer", "bins",
)  # fmt: skip


class Section:
    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}

    def __setitem__(self, word: str, entry: Entry) -> None:
        if word in self.entries:
            raise RuntimeError(f"init wrote {word} twice: {self.entries[word]}, and then {entry}")
        self.entries[word] = entry

    def doubt(self, sentence: str) -> None:
        self.entries[f"# {sentence}"] = None, f"CHECK: {sentence}"


class Draft:
    """Write `draft[section][key] = value, comment`. A key cannot be read back, changed or removed."""

    def __init__(self) -> None:
        self._sections = defaultdict(Section, {name: Section() for name in _ORDER})

    def __getitem__(self, name: str) -> Section:
        return self._sections[name]

    def finished(self, request: Request, check: bool = True) -> Settings:
        """With the keys of --set in place of the draft's, checked with the rest, and with absolute paths."""
        written = {name: section.entries for name, section in self._sections.items()}
        tables = tables_of(written)
        for override in request.overrides:
            apply_override(tables, override)
        checked = config_from_dict(tables).to_dict() if check or request.overrides else {}
        settings: Settings = {}
        for name, table in tables.items():
            keys = settings[name] = {
                word: entry
                for word, entry in written.get(name, {}).items()
                if (word[2:] not in table if word.startswith("#") else word in table)
            }
            for word, value in request.table(name).items():
                plain = checked[name].get(word, value) if isinstance(value, str | list) else table[word]
                keys[word] = plain, request.reasons.get(f"{name}.{word}", "by --set")
        return settings


def tables_of(settings: Settings) -> Tables:
    """Without the comments and the suggestions."""
    tables: Tables = {}
    for section, keys in settings.items():
        values = {word: value for word, (value, _) in keys.items() if not word.startswith("#")}
        parent, _, name = section.partition(".")
        tables.setdefault(parent, {}).update({name: values} if name else values)
    return tables


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def per_axis(values: np.ndarray) -> Any:
    plain = [rounded(v, 10) if isinstance(v, float) else v for v in values.tolist()]
    return plain[0] if len(set(plain)) == 1 else plain
