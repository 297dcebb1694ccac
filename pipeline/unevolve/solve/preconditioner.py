"""The change of variables that makes the posterior nearly round."""

import numpy as np

from unevolve.mesh.algebra import multiplicity, product
from unevolve.mesh.protocol import Mesh


class Preconditioner:
    """s = v √(S/V) / √(1 + S w²/P_N), which gives χ² the Hessian 2 in a linear model with even noise.

    The optimisers see v as plain real numbers, so each is also scaled by how many modes it stands for.
    """

    def __init__(self, mesh: Mesh, prior_power: np.ndarray, signal_to_noise: np.ndarray) -> None:
        spread = np.sqrt(prior_power / mesh.box.volume / (1 + signal_to_noise))
        root = np.sqrt(multiplicity(mesh))
        self.forward, self._adjoint = (spread / root).astype(mesh.dtype), (spread * root).astype(mesh.dtype)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """The linear modes at a point."""
        return product(point, self.forward)

    def point(self, linear: np.ndarray) -> np.ndarray:
        """The inverse."""
        return product(
            linear, np.divide(1, self.forward, out=np.zeros_like(self.forward), where=self.forward > 0)
        )

    def pullback(self, linear_bar: np.ndarray) -> np.ndarray:
        """The derivative by each of the point's real numbers."""
        return product(linear_bar, self._adjoint)
