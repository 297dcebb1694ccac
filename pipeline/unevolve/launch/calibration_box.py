"""Refuses a calibration box that lacks modes in some bin of the statistics that it is to calibrate."""

from dataclasses import replace

import numpy as np

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.views import FitSettings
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
    # Late, as they load the compiler, which `plan` does not otherwise need.
    from unevolve.statistics.base import reach
    from unevolve.statistics.registry import statistics_named

    box, k_max = Box(config.box.size, config.box.mesh), config.bins.k_max
    edges = [regular_edges(config.bins.width, k_max)[[0, -1]]]
    for statistic in statistics_named(FitSettings.of(config).statistics).values():
        edges += statistic.bin_edges(reach(box, k_max), box.nyquist)
    return [occupied_bins(box, each).tolist() for each in edges]
