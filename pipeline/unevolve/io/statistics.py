"""The file of a suite's statistics, which `apply` writes and from which a run can take its covariance."""

import zipfile
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import FORMAT_VERSION

_DAMAGE = ValueError, EOFError, zipfile.BadZipFile, zlib.error


def write_statistics(
    path: Path,
    files: Sequence[str],
    blocks: Mapping[str, np.ndarray],
    k: Mapping[str, Sequence[float]],
    others: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Each block is [catalogue, value], and comes with NAME_k, NAME_mean and the sample's NAME_covariance.

    The `others` are written as they are.
    """
    arrays = {"format": np.array(FORMAT_VERSION), "files": np.array(files), **(others or {})}
    for name, values in blocks.items():
        arrays |= {name: values, f"{name}_mean": values.mean(0)}
        if name in k:
            arrays[f"{name}_k"] = np.array(k[name])
        if len(values) > 1:
            arrays[f"{name}_covariance"] = np.atleast_2d(np.cov(values, rowvar=False))
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def catalogues_in(path: Path) -> list[str]:
    """The names of those that such a file has, if it is there and whole."""
    with suppress(OSError, KeyError, *_DAMAGE), zipfile.ZipFile(path), np.load(path) as archive:
        return archive["files"].tolist()
    return []


def read_statistics(path: str, key: str) -> dict[str, np.ndarray]:
    """The arrays of numbers in such a file. `key` is the config's that names it."""
    remedy = "give the file NAME.statistics.npz that `unevolve apply --to NAME.csv` writes"
    try:
        with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
    except _DAMAGE as error:
        raise InputError(f"{key}: {path} cannot be read ({error}): {remedy}") from None
    if not {"format", "files"} <= arrays.keys():
        raise InputError(f"{key}: {path} does not hold the statistics of a suite: {remedy}")
    if arrays.pop("format") > FORMAT_VERSION:
        raise InputError(f"{key}: {path} was written by a later version of unevolve: upgrade")
    del arrays["files"]
    for name in (name for name, values in arrays.items() if not np.isfinite(values).all()):
        raise InputError(f"{key}: {name} of {path} is NaN or infinite: {remedy}")
    return arrays
