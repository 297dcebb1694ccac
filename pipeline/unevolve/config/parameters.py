"""The model parameters that can be set and estimated."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unevolve.config.keys import Check, checked, number, positive
from unevolve.errors import InputError, suggest


@dataclass(frozen=True)
class Parameter:
    #: None where the value follows from the cosmology.
    default: float | None
    #: The change used for derivatives: well above round-off, and small enough to be linear.
    step: float
    check: Check
    #: Whether each tracer may have its own value, named TRACER.NAME.
    per_tracer: bool = False


PARAMETERS = {
    "bias": Parameter(1.0, 0.03, number(-100, 100), per_tracer=True),
    "bias2": Parameter(0.0, 0.02, number(-100, 100), per_tracer=True),
    "bias_tidal": Parameter(0.0, 0.02, number(-100, 100), per_tracer=True),
    "noise_amplitude": Parameter(1.0, 0.02, positive(), per_tracer=True),
    "growth_rate": Parameter(None, 0.03, number(0, 3)),
    "omega_m": Parameter(None, 0.02, number(0.05, 1)),
    "f_nl": Parameter(0.0, 100.0, number(-1e5, 1e5)),
}


def describe(name: str) -> Parameter:
    return PARAMETERS[name.rpartition(".")[2]]


def known_names(tracers: Sequence[str]) -> list[str]:
    own = [f"{t}.{name}" for t in tracers if t for name, kind in PARAMETERS.items() if kind.per_tracer]
    return [*PARAMETERS, *own]


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for word, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{word}.")
        else:
            yield prefix + word, value


def read_values(section: str, table: Mapping[str, Any], known: Sequence[str]) -> dict[str, float]:
    values = {}
    for name, value in _flatten(table):
        if name not in known:
            others = ["estimate", "fix_bandpowers"] if section == "parameters" else []
            raise InputError(f"unknown key {section}.{name}: {suggest(name, [*known, *others])}")
        values[name] = checked(f"{section}.{name}", value, describe(name).check, Path())
    return dict(sorted(values.items()))
