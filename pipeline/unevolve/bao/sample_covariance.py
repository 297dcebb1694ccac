"""A covariance from a suite of catalogues, with the corrections for its noise."""

from dataclasses import dataclass

import numpy as np

from unevolve.errors import InputError

#: The suite needs this many more catalogues than there are numbers to fit. The inverse of its covariance
#: exists from 1 more, but its relative variance is 2 / (N − n − 4): here 15% in each error bar.
SPARE = 25
KEY = "estimator.covariance"


@dataclass(frozen=True, eq=False)
class SampleCovariance:
    """`matrix` comes from `count` catalogues, which the file at `path` holds."""

    matrix: np.ndarray
    count: int
    path: str

    @classmethod
    def of(cls, samples: np.ndarray, path: str) -> "SampleCovariance":
        """`samples` is [catalogue, value]."""
        centred = samples - samples.mean(0)
        return cls(centred.T @ centred / max(len(samples) - 1, 1), len(samples), path)

    def factor(self, projection: np.ndarray, parameters: int) -> float:
        """A fit to this many times the sample covariance quotes errors of the true size, on average.

        For n numbers from N catalogues it is m₁ (N − 1) / (N − n − 2). The fraction unbiases the inverse
        (Hartlap, Simon & Schneider 2007), and m₁ is `percival_factor`.

        Args:
            projection: Gives the n numbers that are fitted, as [number, value].
            parameters: How many parameters are fitted to them.
        """
        size, count = len(projection), self.count
        require_catalogues(self.path, count, size)
        projected = projection @ self.matrix @ projection.T
        errors = np.sqrt(np.diag(projected))
        if not errors.all() or np.linalg.eigvalsh(projected / np.outer(errors, errors))[0] < 1e-10:
            raise InputError(
                f"{KEY}: the catalogues of {self.path} are not independent, as their covariance is singular: "
                "leave out those that repeat others"
            )
        return percival_factor(count, size, parameters) * (count - 1) / (count - size - 2)

    def whitening(self, projection: np.ndarray, parameters: int) -> np.ndarray:
        """The matrix that gives the projected numbers unit variance, under `factor` times the covariance."""
        factor = self.factor(projection, parameters)
        root = np.linalg.cholesky(factor * projection @ self.matrix @ projection.T)
        return np.linalg.solve(root, projection)


def require_catalogues(path: str, count: int, size: int) -> None:
    """The file at `path` has `count` catalogues, and `size` numbers are fitted."""
    if count < size + SPARE:
        raise InputError(
            f"{KEY}: {path} has {count} catalogues, and the covariance of the {size} numbers that are fitted "
            f"needs {size + SPARE} or more: apply the run to more catalogues, or fit fewer bins"
        )


def percival_factor(count: int, size: int, parameters: int) -> float:
    """m₁, by which the noise of a sample covariance raises a parameter's variance over the fit's own figure.

    m₁ = (1 + B (n − p)) / (1 + A + B (p + 1)), with A = 2 / D, B = (N − n − 2) / D and
    D = (N − n − 1)(N − n − 4), for p parameters that are fitted to n numbers with the covariance of N
    catalogues (Percival et al. 2014, equation 18).
    """
    spare = count - size
    a, b = np.array([2, spare - 2]) / ((spare - 1) * (spare - 4))
    return float((1 + b * (size - parameters)) / (1 + a + b * (parameters + 1)))
