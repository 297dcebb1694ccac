"""The interface of an observable, and the plainest one."""

from collections.abc import Callable

import numpy as np

from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.mesh.protocol import Mesh


class Observable:
    """What is measured of a tracer's smoothed density. This one is the density itself."""

    #: Whether the data are a map on the sky, held as a field that is constant along the line of sight.
    flat = False

    def __init__(self, mesh: Mesh, config: Config, tracer: DataSection) -> None:
        self.mesh = mesh

    def __call__(self, density: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The modes of the noiseless data, from those of the density; and the pullback."""
        return density, lambda bar: bar

    def gain(self) -> np.ndarray | float:
        """Roughly how strongly the data respond to each mode. It guides the optimiser, not the result."""
        return 1.0
