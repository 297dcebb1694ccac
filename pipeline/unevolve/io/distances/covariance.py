"""The covariance of measured distance moduli."""

import warnings
from pathlib import Path

import numpy as np

from unevolve.config.text import open_text
from unevolve.errors import InputError
from unevolve.io.arrays import reading
from unevolve.io.formats.detect import format_of, open_container
from unevolve.io.unpacked import unpacked

#: Of the correlations. Published matrices are rounded, and so not quite symmetric.
_ASYMMETRY = 1e-3


def read_covariance(path: Path, count: int) -> np.ndarray:
    """For a table of `count` rows: a square array, as text or binary; or the text of Pantheon+.

    That has the number of rows, and then one element to a line.
    """
    if format_of(path) == "text":
        with (
            reading(path, "a matrix"),
            unpacked(path).open("rb") as file,
            warnings.catch_warnings(action="ignore"),
        ):
            values = np.loadtxt(line.replace(",", " ") for line in open_text(file))
    else:
        arrays = list(open_container(path).arrays.values())
        if len(arrays) != 1:
            raise InputError(f"{path} holds {len(arrays)} arrays: --covariance needs a file with one matrix")
        values = np.asarray(arrays[0].read(tuple(slice(0, side) for side in arrays[0].shape)), float)
    if values.ndim == 1 and values.size and values[0] ** 2 + 1 == values.size:
        values = values[1:].reshape(int(values[0]), -1)
    if values.shape not in ((count, count), (count**2,)):
        raise InputError(
            f"{path} holds {' × '.join(map(str, values.shape))} numbers, and the table has {count} rows: "
            "--covariance needs a row and a column for each, in the table's order"
        )
    return values.reshape(count, count)


def checked_part(matrix: np.ndarray, used: np.ndarray, path: Path) -> np.ndarray:
    """The rows and columns `used`, if they are a covariance."""
    part = matrix[np.ix_(used, used)]
    scale = np.sqrt(np.abs(np.diag(part)))
    if not (np.abs(part - part.T) <= _ASYMMETRY * np.outer(scale, scale)).all():
        raise InputError(f"{path} is not symmetric, or lacks values: --covariance needs the whole matrix")
    part = (part + part.T) / 2
    try:
        np.linalg.cholesky(part)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{path} is not positive definite: --covariance needs the statistical errors too, and not the "
            "systematic ones alone"
        ) from None
    return part
