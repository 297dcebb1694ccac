"""The power spectrum multipoles of a field on the mesh, and the window that they are measured through."""

import math

import numpy as np
from scipy.special import spherical_jn

from unevolve.bao.harmonics import Harmonic
from unevolve.bao.window import ELLS, SEPARATIONS, Window
from unevolve.mesh import memory
from unevolve.mesh.algebra import mean
from unevolve.mesh.fourier import wavenumbers
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.spectra import Binning
from unevolve.shifts.displacement import LineOfSight

#: The width in h/Mpc of the bins in which the window's own power is summed.
_FINE_WIDTH = 2e-4


def multipoles(binning: Binning, field: np.ndarray, sight: LineOfSight) -> np.ndarray:
    """P_ℓ(k) = (2ℓ + 1) V ⟨F_ℓ(k) F₀*(k)⟩ for each of `ELLS` and each bin. Collective.

    F_ℓ(k) is the transform of F(x) L_ℓ(k̂ · x̂): Yamamoto's estimator, by the 15 FFTs of Hand et al. (2017).
    Shot noise is not subtracted.

    Args:
        binning: The bins of k.
        field: F, a real field.
        sight: x̂.
    """
    mesh = binning.mesh
    modes = mesh.r2c(field)
    waves, places = wavenumbers(mesh), sight.node_axes(mesh)
    spectra = [binning.power(modes)]
    for ell in ELLS[1:]:
        weighted = memory.zeros(modes.shape, modes.dtype)
        for harmonic in (Harmonic(ell, m) for m in range(-ell, ell + 1)):
            if sight.direction is None:
                harmonic.times(waves, mesh.r2c(harmonic.times(places, field)), to=weighted)
            elif factor := harmonic.at(sight.direction):
                harmonic.times(waves, modes, factor, to=weighted)
        spectra.append((2 * ell + 1) * binning.power(weighted, modes))
    return np.array(spectra)[:, :-1]


def window_of(binning: Binning, weight: np.ndarray | None, sight: LineOfSight) -> Window:
    """The window of a field F = W δ. Collective.

    The multipoles of W's correlation function are Q_ℓ(s) = i^ℓ Σ_k P_ℓ^W(k) j_ℓ(ks) / (V ⟨W²⟩).

    Args:
        binning: The bins in which F is measured.
        weight: W, or None if it is uniform.
        sight: The line of sight.
    """
    mesh = binning.mesh
    correlation = np.zeros((len(ELLS), len(SEPARATIONS)))
    filling = 1.0
    if weight is not None:
        weight = weight / math.sqrt(mean(mesh, weight**2))
        filling = mean(mesh, weight) ** 2
        fine = Binning(mesh, np.arange(0, mesh.box.nyquist, _FINE_WIDTH))
        used = np.flatnonzero(fine.modes[:-1])
        sums = multipoles(fine, weight, sight)[:, used] * fine.modes[used] / mesh.box.volume
        phases = np.outer(fine.k[used], SEPARATIONS)
        correlation = np.array(
            [1j**ell * own @ spherical_jn(ell, phases) for ell, own in zip(ELLS, sums, strict=True)]
        ).real
    return Window(
        edges=binning.edges,
        k=binning.k[:-1],
        modes=binning.modes[:-1],
        volume=mesh.box.volume,
        filling=filling,
        correlation=correlation,
        angles=_angles(binning, weight, sight),
    )


def _angles(binning: Binning, weight: np.ndarray | None, sight: LineOfSight) -> np.ndarray:
    """⟨L_ℓ(k̂ · x̂)⟩ for ℓ = 0, 2 … 8, over each bin's modes and over the places that W² weighs.

    Harmonics that are odd in a component of k̂ average to zero on the mesh.
    """
    mesh = binning.mesh
    waves, ones = wavenumbers(mesh), np.ones(mesh.modes.shape, mesh.dtype)
    share = np.ones(mesh.cells.shape, mesh.dtype) if weight is None else weight**2
    angles = np.zeros((max(ELLS) + 1, len(binning.edges)))
    for half, row in enumerate(angles):
        for harmonic in (Harmonic(2 * half, m) for m in range(0, 2 * half + 1, 2)):
            if level := _mean_harmonic(mesh, harmonic, share, sight):
                row += level * binning.mean(harmonic.times(waves, ones))
    return angles[:, :-1]


def _mean_harmonic(mesh: Mesh, harmonic: Harmonic, share: np.ndarray, sight: LineOfSight) -> float:
    if sight.direction is None:
        return mean(mesh, harmonic.times(sight.node_axes(mesh), share))
    return harmonic.at(sight.direction) * mean(mesh, share)
