"""The usual estimate of peculiar velocities: linear theory on a survey's smoothed counts."""

from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import fft
from scipy.ndimage import map_coordinates

from unevolve.cosmology.model import Cosmology
from unevolve.io.sky.coordinates import directions
from unevolve.mesh.box import Block
from unevolve.store.rundir import RunDirectory

#: Of the Gaussian, in Mpc/h.
RADII = (2, 3, 4, 5, 7, 10, 14)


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


def linear_predictions(run: Path, ra: np.ndarray, dec: np.ndarray, redshift: np.ndarray) -> list[np.ndarray]:
    """Radial velocities for β = 1 at each of `RADII`, from a finished run's data, read at the redshifts."""
    directory, sight = RunDirectory(run), directions(ra, dec)
    config = directory.config()
    delta = directory.latest("ingest").read_block("data", Block((0, 0, 0), config.box.mesh), MPI.COMM_SELF)
    distance = Cosmology.of(config.cosmology).comoving_distance(redshift)
    places, size = sight * distance[:, None] - config.box.origin, np.array(config.box.size)
    return [np.sum(linear_velocities(delta, size, radius, places) * sight, axis=1) for radius in RADII]


def best_linear(
    run: Path, ra: np.ndarray, dec: np.ndarray, redshift: np.ndarray, true: np.ndarray
) -> np.ndarray:
    """At the radius and the amplitude that come nearest the true velocities."""
    scaled = (each * (each @ true) / (each @ each) for each in linear_predictions(run, ra, dec, redshift))
    return min(scaled, key=lambda each: np.sum((each - true) ** 2))
