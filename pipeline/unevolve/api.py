"""The Python API: run a config, load a result, reconstruct an array."""

from __future__ import annotations

import copy
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from unevolve.config.joint_config import as_parts
from unevolve.config.load import Settings, as_config
from unevolve.errors import InputError
from unevolve.launch.mpi import world
from unevolve.parallel import on_root

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from unevolve.commands.query import Velocities

_RESULT_FORMAT = 1
_ARRAYS = (
    "k_edges", "k", "modes", "fiducial", "power", "error", "covariance", "window",
    "score", "noise_bias", "response",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Result:
    """The content of result.json, with read-only arrays. Keys that are not listed here are attributes too.

    Among those are `cosmology`, `parameters`, `k_trusted`, `trust` and `warnings`.

    Attributes:
        k_edges: The bins' edges, in h/Mpc.
        k: The mean wavenumber of each bin's modes, in h/Mpc.
        modes: How many modes each bin has, counting both k and −k.
        fiducial: The bandpowers that the estimate is made around, in (Mpc/h)³.
        power: The estimated linear bandpowers at the data's redshift, in (Mpc/h)³.
        error: Their standard deviations, cosmic variance included.
        covariance: Their covariance, bins by bins.
        window: On average `power` is `fiducial + window @ (truth - fiducial)`.
        score: The data's score E in each bin, in (Mpc/h)⁻³.
        noise_bias: The mocks' mean score, b.
        response: H, the derivative of each score (row) by each bandpower (column).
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

    def __getitem__(self, key: str) -> Any:
        """A key of result.json as that file has it."""
        return copy.deepcopy(self._content[key])

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def keys(self) -> list[str]:
        """Those of result.json, so that `dict(result)` is its content."""
        return list(self._content)

    def __dir__(self) -> list[str]:
        return [*self._content, "to_binned_statistic"]

    def to_binned_statistic(self) -> Any:
        """The bandpowers for nbodykit, which must be installed.

        Returns:
            A `BinnedStatistic` with `k`, `power`, `error`, `fiducial` and `modes`, and the covariance and
                window in its `attrs`.
        """
        from unevolve.nbodykit import binned_statistic

        return binned_statistic(self._content)


def run(
    config: Settings, out: str | Path, *, overrides: Iterable[str] = (), comm: Intracomm | None = None
) -> Result:
    """Do every task of an analysis that is not yet done, as `unevolve run` does.

    Args:
        config: The path of a TOML file, or its sections as nested dictionaries.
        out: The run directory. What it already holds is reused.
        overrides: Strings "section.key=value", as for `--set`.
        comm: The MPI ranks that call this together. By default, all.

    Returns:
        The bandpowers and parameters, on every rank. With `sampling.only` or `[parts]`, their arrays are
            empty.

    Raises:
        InputError: On all ranks, for a bad config or input file.

    Examples:
        >>> config = {"box": {"size": 200.0, "mesh": 8}, "bins": {"width": 0.06, "k_max": 0.12}}
        >>> result = unevolve.run(config, "small", overrides=["estimator.mocks=8"])
        >>> result.covariance.shape
        (2, 2)
        >>> unevolve.load_result("small").k_edges.tolist()
        [0.0, 0.06, 0.12]
    """
    from unevolve.launch.joint_run import finish_config
    from unevolve.launch.progress import warn

    comm = world.start(comm)
    with world.ending_together(comm):
        content = finish_config(on_root(comm, lambda: as_parts(config, overrides)), out, comm)
    for warning in content.get("warnings", ()) if comm.rank == 0 else ():
        warn(warning)
    return _result(content)


def load_result(path: str | Path) -> Result:
    """Read the result of a finished run. Needs no MPI.

    Args:
        path: A run directory, or its result.json.

    Returns:
        What `run` returned.
    """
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
    """Find the most probable initial field behind an observed one. Writes nothing.

    As in a run, what `parameters.fit` lists is first fitted to the data. Keys that only concern the mocks and
    the estimator have no bearing on it.

    Args:
        config: The path of a TOML file, or its sections as nested dictionaries.
        data: δ, 1 + δ or counts, read as `ingest` reads a file: `data.quantity`, `assignment`, `raw` and
            `mask` apply. An array that all ranks know, on the config's mesh or a finer one; or this rank's
            block; or an nbodykit mesh or pmesh field.
        overrides: Strings "section.key=value", as for `--set`.
        comm: The MPI ranks that call this together. By default, all.

    Returns:
        A `Reconstruction` for an array. For a mesh or field, the linear δ as one of the same kind.

    Examples:
        >>> counts = np.random.default_rng(1).poisson(20.0, (8, 8, 8))
        >>> keys = {"quantity": "counts", "assignment": "ngp", "raw": True}
        >>> found = unevolve.reconstruct({"box": {"size": 200.0, "mesh": 8}, "data": keys}, counts)
        >>> found.linear.shape, found.converged
        ((8, 8, 8), True)
    """
    comm = world.start(comm)
    from unevolve.commands.reconstruct import reconstruct_array
    from unevolve.nbodykit import is_mesh, reconstruct_mesh
    from unevolve.workflow.analysis import Analysis

    if is_mesh(data):
        return reconstruct_mesh(as_config(config, overrides, for_array=True), data)
    with world.ending_together(comm):
        analysis = Analysis(on_root(comm, lambda: as_config(config, overrides, for_array=True)), comm)
        return reconstruct_array(analysis, data)


def query(
    run: str | Path, at: Any, *, overrides: Iterable[str] = (), comm: Intracomm | None = None
) -> Velocities:
    """The peculiar velocity, density and distance of galaxies, as `unevolve query` gives them.

    Args:
        run: The directory of a survey's run that has samples, as one of `init --for maps` has.
        at: The path of a sky catalogue; or its columns by name, as a dictionary or a table of numpy's,
            astropy's or pandas'. For example `{"ra": [194.95], "dec": [27.98], "z_cmb": [0.024]}`.
        overrides: Strings "data.key=value" that say how to read it: `position`, `coordinates`,
            `angle_unit`, `frame` or `dataset`.
        comm: The MPI ranks that call this together. By default, all.

    Returns:
        A value for each row, on every rank. Its `covariance()` is that of the velocities.
    """
    comm = world.start(comm)
    from unevolve.commands.query import Maps

    with world.ending_together(comm):
        maps = Maps(run, comm)
        return maps.at(maps.targets(at, overrides))[0]


def _result(content: dict[str, Any]) -> Result:
    if "parts" in content:  # each has its own bandpowers
        content = {name: [] for name in _ARRAYS} | content
    return Result(**{name: _array(content[name]) for name in _ARRAYS}, _content=content)


def _array(values: Any) -> np.ndarray:
    array = np.array(values)
    if array.dtype == object:  # strict JSON has null for NaN
        array = array.astype(float)
    array.flags.writeable = False
    return array
