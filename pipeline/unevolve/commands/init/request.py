"""What the user asks of `init`, beside the file and the goal."""

import json
import math
from collections.abc import Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.config import config_from_dict
from unevolve.config.data import DataSection
from unevolve.config.keys import TomlTable, read_section
from unevolve.config.load import apply_override
from unevolve.config.sections import BinsSection, BoxSection, CalibrationSection, ModelSection

Tables = dict[str, TomlTable]
#: A key's value and its comment.
Entry = tuple[Any, str]


class Request:
    """The keys of --set. They win, and the other keys are chosen to suit them."""

    def __init__(self, overrides: Sequence[str] = (), turn: bool = False) -> None:
        self.overrides = list(overrides)
        self.turn = turn
        #: The comments of keys that come from another option than --set.
        self.reasons: dict[str, str] = {}
        self._tables: Tables = {}
        for override in overrides:
            apply_override(self._tables, override)
        self.keys = {f"{name}.{word}" for name, table in self._tables.items() for word in table}
        self.box = read_section(BoxSection, "box", {"size": 1.0, "mesh": 2} | self.table("box"), Path())
        self.data = read_section(DataSection, "data", self.table("data"), Path())
        self.model = read_section(ModelSection, "model", self.table("model"), Path())
        self.bins = read_section(BinsSection, "bins", self.table("bins"), Path())
        self.calibration = read_section(CalibrationSection, "calibration", self.table("calibration"), Path())
        held = {word: value for word, value in self.table("cosmology").items() if word != "free"}
        least = {"box": {"size": 100.0, "mesh": 16}, "truth": {"solver": "model"}, "cosmology": held}
        self.cosmology = config_from_dict(least).cosmology
        self.mesh = np.array(self.box.mesh) if "box.mesh" in self.keys else None
        self.k_max: float = self.value("bins.k_max", math.inf)
        self.estimated: Sequence[str] = self.table("parameters").get("estimate", ())

    def table(self, section: str) -> TomlTable:
        return self._tables.get(section, {})

    def value(self, name: str, otherwise: Any) -> Any:
        return attrgetter(name)(self) if name in self.keys else otherwise

    def removes(self, section: str) -> bool:
        """Whether all that is said of a section is the like of `--set halos.particles=`."""
        return self._tables.get(section) == {}

    def implying(self, keys: Mapping[str, Entry], *overrides: str) -> "Request":
        """With more keys, such as those that --randoms and --redshifts stand for. Empty ones are left out."""
        keys = {name: entry for name, entry in keys.items() if entry[0]}
        more = [f"{name}={json.dumps(value, ensure_ascii=False)}" for name, (value, _) in keys.items()]
        request = Request([*self.overrides, *more, *overrides], self.turn)
        request.reasons = self.reasons | {name: comment for name, (_, comment) in keys.items()}
        return request
