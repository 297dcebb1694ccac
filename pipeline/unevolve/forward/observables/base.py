"""The interface of an observable, and the plainest one."""

from collections.abc import Callable

import numpy as np

from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.mesh.protocol import Mesh


class Observable:
    """What is measured of a tracer's smoothed density. Here, the density itself; subclass it for more.

    Args:
        mesh: The analysis mesh, with `r2c`, `c2r`, `box` and `comm`. It is kept as `self.mesh`.
        config: The whole config.
        tracer: Its `[data]` section, or this tracer's.

    Attributes:
        flat: Whether the data are a map, held as a field that is constant along the line of sight.
    """

    flat = False

    def __init__(self, mesh: Mesh, config: Config, tracer: DataSection) -> None:
        self.mesh = mesh

    def __call__(self, density: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Observe a density.

        Args:
            density: This rank's Fourier modes of the smoothed overdensity.

        Returns:
            The modes of the noiseless data; and the pullback, a function that takes the gradient of χ² by
                those modes and gives its gradient by `density`.
        """
        return density, lambda bar: bar

    def gain(self) -> np.ndarray | float:
        """Guides the optimiser, and does not change the result.

        Returns:
            Roughly how strongly the data respond to the density: one number, or one for each mode.
        """
        return 1.0


class Density(Observable):
    """The same, for a model that has no config at hand."""

    def __init__(self) -> None:
        pass
