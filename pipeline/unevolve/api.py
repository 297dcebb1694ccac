"""The Python API: run a config, load a result, reconstruct an array."""

from __future__ import annotations

import copy
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from unevolve.config import Config, config_from_dict, load_config
from unevolve.errors import InputError
from unevolve.launch import world
from unevolve.parallel import on_root

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

#: The path of a TOML file, or its sections as nested dictionaries, with paths from the working directory.
Settings = str | Path | Mapping[str, Any]
_RESULT_FORMAT = 1
_ARRAYS = (
    "k_edges", "k", "modes", "fiducial", "power", "error", "covariance", "window",
    "score", "noise_bias", "response",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Result:
    """The content of result.json, with read-only arrays. k is in h/Mpc, and power in (Mpc/h)³.

    Keys that are not listed here are attributes too.
    """

    k_edges: np.ndarray
    k: np.ndarray
    modes: np.ndarray
    fiducial: np.ndarray
    power: np.ndarray
    error: np.ndarray
    covariance: np.ndarray = field(repr=False)
    window: np.ndarray = field(repr=False)
    score: np.ndarray = field(repr=False)
    noise_bias: np.ndarray = field(repr=False)
    response: np.ndarray = field(repr=False)
    _content: dict[str, Any] = field(repr=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._content:
            raise AttributeError(f"the result has no '{name}'")
        value = self._content[name]
        first = value
        while isinstance(first, list) and first:
            first = first[0]
        return (
            _array(value) if first is not value and isinstance(first, int | float) else copy.deepcopy(value)
        )

    def __dir__(self) -> list[str]:
        return [*self._content, "to_binned_statistic"]

    def to_binned_statistic(self) -> Any:
        """The bandpowers as nbodykit's BinnedStatistic."""
        from unevolve.nbodykit import binned_statistic

        return binned_statistic(self._content)


def run(
    config: Settings, out: str | Path, *, overrides: Iterable[str] = (), comm: Intracomm | None = None
) -> Result:
    """Do every task of `config` that is not yet done in the directory `out`, as `unevolve run` does.

    `overrides` are strings "section.key=value". Collective over `comm`, by default all ranks.
    """
    from unevolve.launch import local, outcome
    from unevolve.launch.progress import warn
    from unevolve.launch.run import Run

    comm = world.start(comm)
    with world.ending_together(comm):
        this = Run.of(on_root(comm, lambda: _read(config, overrides)), out, comm)
        local.run_here(this, comm)
        content = on_root(comm, lambda: outcome.result_of(this))
    for warning in content.get("warnings", ()) if comm.rank == 0 else ():
        warn(warning)
    return _result(content)


def load_result(path: str | Path) -> Result:
    """The result in a run directory, or in a result.json. Needs no MPI."""
    file = Path(path, "result.json") if Path(path).is_dir() else Path(path)
    try:
        content = json.loads(file.read_bytes())
        version = content["format"]
        if version <= _RESULT_FORMAT:
            return _result(content)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}; give the directory of a finished run") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged or is not a result: `unevolve run` writes it again") from None
    raise InputError(f"{file} has format {version}, from a later version of unevolve: upgrade")


def reconstruct(
    config: Settings, data: Any, *, overrides: Iterable[str] = (), comm: Intracomm | None = None
) -> Any:
    """The most probable initial field behind `data`, an observed overdensity. Writes nothing. Collective.

    For an array of the mesh's shape, known to all ranks, the answer's `linear` and `model` are this rank's
    part, `slices`, of the whole. It also has `chi2`, `evaluations` and `converged`. An nbodykit mesh or a
    pmesh field gives fields of its own kind, on its own communicator.
    """
    comm = world.start(comm)
    from unevolve.commands.reconstruct import reconstruct_array
    from unevolve.nbodykit import is_mesh, reconstruct_mesh

    if is_mesh(data):
        return reconstruct_mesh(_read(config, overrides), data)
    with world.ending_together(comm):
        return reconstruct_array(on_root(comm, lambda: _read(config, overrides)), comm, data)


def _read(config: Settings | Config, overrides: Iterable[str]) -> Config:
    overrides = [overrides] if isinstance(overrides, str) else overrides
    if isinstance(config, str | Path):
        return load_config(config, overrides)
    if not isinstance(config, Mapping | Config):
        raise InputError(
            f"config must be the path of a TOML file or a dictionary, not {type(config).__name__}"
        )
    return config_from_dict(config.to_dict() if isinstance(config, Config) else config, ".", overrides)


def _result(content: dict[str, Any]) -> Result:
    return Result(**{name: _array(content[name]) for name in _ARRAYS}, _content=content)


def _array(values: Any) -> np.ndarray:
    array = np.array(values)
    if array.dtype == object:  # strict JSON has null for NaN
        array = array.astype(float)
    array.flags.writeable = False
    return array
