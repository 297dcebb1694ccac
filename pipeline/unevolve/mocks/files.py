"""Mocks that the user gives as files, with or without their linear fields."""

from collections.abc import Sequence

import numpy as np

from unevolve.config import Config
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.io.fields import open_checked
from unevolve.mesh.box import along
from unevolve.mesh.fourier import radial
from unevolve.mesh.spectra import Binning
from unevolve.mocks.universe import Stream
from unevolve.parallel import together
from unevolve.solve.posterior import Posterior
from unevolve.survey.footprint import read_cells, refuse_cells
from unevolve.survey.measure import measure
from unevolve.survey.observation import Survey


def read_mock(config: Config, surveys: Sequence[Survey], number: int) -> list[np.ndarray]:
    """The modes of each tracer's data vector in one mock. Collective."""
    data = []
    for place, survey in enumerate(surveys):
        keys = survey.tracer.of_mock(number)
        source = survey.open(keys)
        seed = (Stream.MOCK_FILE, config.estimator.seed, number, place)
        data.append(survey.mesh.r2c(measure(survey, seed, source)[0]))
    return data


def realised_bandpowers(
    config: Config, posterior: Posterior, fiducial: PowerSpectrum, path: str
) -> np.ndarray:
    """`Posterior.measure` of the linear field in a file, which may have a finer mesh. Collective."""
    coarse = posterior.mesh
    stored = open_checked(coarse, path, None, None, finer=True)
    x, y, z = stored.array.shape
    mesh = coarse.resized((x, y, z))
    with together(mesh.comm):
        field = stored.read(mesh.cells, mesh.dtype)
    refuse_cells(mesh, ~np.isfinite(field), None, f"{path} is NaN or infinite", "write it again")
    modes, power = mesh.r2c(field), radial(mesh, fiducial)

    # The catch-all bin holds just the modes that the analysis mesh has.
    shared = power > 0
    for axis in range(3):
        harmonics = mesh.box.harmonics(axis)[mesh.modes.slices[axis]]
        shared &= along(axis, 2 * np.abs(harmonics) <= coarse.box.shape[axis])
    precision = np.divide(mesh.box.volume, power, out=np.zeros_like(power), where=shared)
    binning, occupied = Binning(mesh, posterior.binning.edges), posterior.binning.modes > 0
    counts = (binning.mean(shared.astype(mesh.dtype)) * binning.modes)[occupied]

    stated = config.estimator.mock_linear_redshift, stored.header.redshift, config.cosmology.redshift
    growth = Cosmology.of(config.cosmology).growth
    then, now = (
        growth(1 / (1 + z)) for z in (next(z for z in stated if z is not None), config.cosmology.redshift)
    )
    return posterior.bandpowers * binning.sum(modes, modes, precision)[occupied] / counts * (now / then) ** 2


def require_pairing(config: Config, posterior: Posterior, found: np.ndarray, number: int) -> None:
    """Refuse a linear field that a mock's MAP, `found`, shows to be another mock's. Collective."""
    path, mesh = (config.estimator.mock_linear or ())[number], posterior.mesh
    true = mesh.r2c(read_cells(mesh, path, None, None)[0])
    pairs = ((true, found), (true, true), (found, found))
    cross, of_true, of_found = (posterior.whitened_sums(*pair) for pair in pairs)
    # In units of its scatter for unrelated fields. A Wiener filter's cross power equals its own power.
    scatter = np.sqrt(2 * np.sum(of_true * of_found / posterior.modes))
    expected = np.sum(of_found * np.sqrt(of_true / posterior.modes))
    with together(mesh.comm):
        if cross.sum() < expected / 4 - 4 * scatter:
            raise InputError(
                f"{path} is not the linear field of {(config.tracers[0].mocks or ())[number]}, as the two "
                "do not correlate: list estimator.mock_linear in the order of the mocks, with the same axes"
            )
