"""The file of a suite's statistics, which `apply` writes and from which a run can take its covariance."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from unevolve.io.arrays import FORMAT_VERSION


def write_statistics(
    path: Path,
    files: Sequence[str],
    blocks: Mapping[str, np.ndarray],
    k: Mapping[str, Sequence[float]],
) -> None:
    """Each block is [catalogue, value], and comes with NAME_k, NAME_mean and the sample's NAME_covariance."""
    arrays = {"format": np.array(FORMAT_VERSION), "files": np.array(files)}
    for name, values in blocks.items():
        arrays |= {name: values, f"{name}_mean": values.mean(0)}
        if name in k:
            arrays[f"{name}_k"] = np.array(k[name])
        if len(values) > 1:
            arrays[f"{name}_covariance"] = np.atleast_2d(np.cov(values, rowvar=False))
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
