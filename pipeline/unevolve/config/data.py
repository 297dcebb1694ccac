"""The [data] section, which is also the form of each [tracers.NAME]."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from unevolve.config.keys import as_table, choice, flag, key, list_of, number_or_path, path, positive, text
from unevolve.errors import InputError

DEFAULT_NOISE_POWER = 20.0
#: Keys that say what was measured rather than how. Mocks do not depend on them.
_MEASUREMENT = ("field", "dataset", "quantity", "raw")


@dataclass(frozen=True, kw_only=True)
class DataSection:
    #: The tracer's name; empty for [data].
    name: str = ""
    field: str | None = key(None, path())
    dataset: str | None = key(None, text)
    quantity: str = key("auto", choice("auto", "delta", "density", "counts"))
    raw: bool = key(False, flag)
    noise_power: float | None = key(None, positive())
    noise_variance: float | str | None = key(None, number_or_path(positive()))
    mask: str | None = key(None, path())
    templates: tuple[str, ...] = key((), list_of(path("mean")))
    observable: str = key("density", text)
    kernel: str | None = key(None, path())

    @property
    def section(self) -> str:
        """The section's name, for messages."""
        return f"tracers.{self.name}" if self.name else "data"

    @property
    def measured(self) -> bool:
        """Whether the data come from a file rather than from a simulated truth."""
        return self.field is not None

    def survey(self) -> dict[str, Any]:
        """The settings that mocks of these data depend on."""
        return {word: value for word, value in as_table(self).items() if word not in _MEASUREMENT}

    def completed(self) -> "DataSection":
        """This section, checked as a whole and with the defaults that depend on other keys."""
        where = self.section
        if self.noise_power is not None and self.noise_variance is not None:
            raise InputError(f"{where}.noise_power and {where}.noise_variance are both set: keep one")
        filled: dict[str, Any] = {}
        if self.noise_power is None and self.noise_variance is None:
            filled["noise_power"] = DEFAULT_NOISE_POWER
        if self.kernel and self.observable == "density":
            filled["observable"] = "projection"
        return dataclasses.replace(self, **filled)
