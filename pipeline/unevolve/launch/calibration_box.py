"""Refuses a calibration box that lacks modes in some bin of the statistics that it is to calibrate."""

from dataclasses import replace

import numpy as np

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.errors import InputError
from unevolve.mesh.bins import occupied_bins, regular_edges
from unevolve.mesh.box import Box


def check_calibration_box(config: Config) -> None:
    if not (size := config.calibration.size):
        return
    wanted, cell = _occupied(config), min(np.divide(config.box.size, config.box.mesh))

    def serves(side: float) -> bool:
        return (
            _occupied(small_box(replace(config, calibration=replace(config.calibration, size=side))))
            == wanted
        )

    if not serves(size):
        sides = np.arange(2 * cell * (size // (2 * cell) + 1), max(config.box.size), 2 * cell).tolist()
        enough = next(filter(serves, sides), None)
        fix = f"raise it to {enough:.4g}, or remove [calibration]" if enough else "remove [calibration]"
        raise InputError(
            f"calibration.size = {size:g} is too small: that box has no Fourier mode in some bins of the "
            f"statistics, up to bins.k_max = {config.bins.k_max:g}; {fix}"
        )


def _occupied(config: Config) -> list[list[bool]]:
    """Which bins have modes, of those that both boxes must share. Bandpowers' bins are merged as needed."""
    box, k_max = Box(config.box.size, config.box.mesh), config.bins.k_max
    reach, redshift_space = min(k_max, 0.8 * box.nyquist), config.model.redshift_space
    edges = [regular_edges(config.bins.width, k_max)[[0, -1]]]
    if config.parameters.fit:
        edges += [reach * np.array([0, 0.4, 0.7, 1]), reach * np.array([0, 0.5, 1])]
        edges += [np.array([0, *np.linspace(reach, box.nyquist, 4)])]
    if config.parameters.fit and config.cosmology.free:
        edges += [reach * np.array([0, *np.linspace(0.2, 1, 9)])]
        edges += [reach * np.array([0, 0.35, 0.55, 0.8, 1])] if redshift_space else []
    return [occupied_bins(box, each).tolist() for each in edges]
