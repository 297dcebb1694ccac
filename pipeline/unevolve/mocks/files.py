"""The linear fields of mocks that the user gives as files."""

import numpy as np

from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.io.meshes.fields import open_checked
from unevolve.mesh.box import along
from unevolve.mesh.fourier import radial
from unevolve.mesh.spectra import Binning
from unevolve.parallel import together
from unevolve.solve.posterior import Posterior
from unevolve.survey.footprint import read_cells, refuse_cells


def realised_bandpowers(
    posterior: Posterior, fiducial: PowerSpectrum, path: str, redshift: float | None
) -> np.ndarray:
    """`Posterior.measure` of the linear field in a file, which may have a finer mesh. Collective.

    `redshift` is the file's, where the user gives it.
    """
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

    section = posterior.values.frame.cosmology
    stated = next(z for z in (redshift, stored.header.redshift, section.redshift) if z is not None)
    then, now = (Cosmology.of(section).growth(1 / (1 + z)) for z in (stated, section.redshift))
    return posterior.bandpowers * binning.sum(modes, modes, precision)[occupied] / counts * (now / then) ** 2


def require_pairing(posterior: Posterior, found: np.ndarray, path: str, mock: str) -> None:
    """Refuse a linear field that a mock's MAP, `found`, shows to be another mock's. Collective."""
    mesh = posterior.mesh
    true = mesh.r2c(read_cells(mesh, path, None, None)[0])
    pairs = ((true, found), (true, true), (found, found))
    cross, of_true, of_found = (posterior.whitened_sums(*pair) for pair in pairs)
    # In units of its scatter for unrelated fields. A Wiener filter's cross power equals its own power.
    scatter = np.sqrt(2 * np.sum(of_true * of_found / posterior.modes))
    expected = np.sum(of_found * np.sqrt(of_true / posterior.modes))
    with together(mesh.comm):
        if cross.sum() < expected / 4 - 4 * scatter:
            raise InputError(
                f"{path} is not the linear field of {mock}, as the two "
                "do not correlate: list estimator.mock_linear in the order of the mocks, with the same axes"
            )
