"""The usual estimate of peculiar velocities: linear theory on a survey's smoothed counts."""

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates


def linear_velocities(delta: np.ndarray, size: np.ndarray, radius: float, places: np.ndarray) -> np.ndarray:
    """[n, 3] in km/s for β = 1, at `places` from node (0, 0, 0). `delta` is zero outside the survey."""
    cell = np.divide(size, delta.shape)
    kx, ky, kz = (
        2 * np.pi * frequencies(n, step)
        for frequencies, n, step in zip(
            (fft.fftfreq, fft.fftfreq, fft.rfftfreq), delta.shape, cell, strict=True
        )
    )
    k = np.meshgrid(kx, ky, kz, indexing="ij", sparse=True)
    k2 = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    potential = 100j * fft.rfftn(delta) * np.exp(-k2 * radius**2 / 2) / np.where(k2 > 0, k2, np.inf)
    fields = (fft.irfftn(axis * potential, delta.shape) for axis in k)
    return np.transpose([map_coordinates(v, (places / cell).T, order=1, mode="grid-wrap") for v in fields])
