"""The covariance of the multipoles from a suite of catalogues, in the place of the Gaussian one."""

from dataclasses import dataclass

import numpy as np

from unevolve.errors import InputError

#: The suite needs this many more catalogues than there are numbers to fit. The inverse of its covariance
#: exists from 1 more, but its relative variance is 2 / (N − n − 4): here 15% in each error bar.
SPARE = 25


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

    def whitening(self, projection: np.ndarray, parameters: int) -> np.ndarray:
        """The matrix that takes the projected data to unit variance, as far as the fit's errors go.

        With S the sample covariance of n numbers from N catalogues, the fit's precision matrix is
        S⁻¹ (N − n − 2) / (N − 1) / m₁. The first factor unbiases the inverse (Hartlap, Simon & Schneider
        2007), and m₁ is `percival_factor`.

        Args:
            projection: Gives the n numbers that are fitted, as [number, value].
            parameters: How many parameters are fitted to them.
        """
        size, count = len(projection), self.count
        if count < size + SPARE:
            raise InputError(
                f"{self.path} has {count} catalogues, and the covariance of the {size} numbers that the BAO "
                f"fit uses needs {size + SPARE} or more: narrow bao.k_min and bao.k_max; or run again "
                "without bao.covariance, and apply that run to more catalogues"
            )
        variances, vectors = np.linalg.eigh(projection @ self.matrix @ projection.T)
        if variances[0] < 1e-8 * variances[-1]:
            raise InputError(
                f"the catalogues of {self.path} are not independent, as their covariance is singular: leave "
                "out those that repeat others"
            )
        factor = (count - size - 2) / (count - 1) / percival_factor(count, size, parameters)
        return (vectors * np.sqrt(factor / variances)).T @ projection


def percival_factor(count: int, size: int, parameters: int) -> float:
    """m₁, by which the noise of a sample covariance raises a parameter's variance over the fit's own figure.

    m₁ = (1 + B (n − p)) / (1 + A + B (p + 1)), with A = 2 / D, B = (N − n − 2) / D and
    D = (N − n − 1)(N − n − 4), for p parameters that are fitted to n numbers with the covariance of N
    catalogues (Percival et al. 2014, equation 18).
    """
    spare = count - size
    a, b = np.array([2, spare - 2]) / ((spare - 1) * (spare - 4))
    return float((1 + b * (size - parameters)) / (1 + a + b * (parameters + 1)))
