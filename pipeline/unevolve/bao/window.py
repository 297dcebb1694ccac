"""From a power spectrum P(k, μ) to the multipoles that are measured on a mesh, and to their covariance.

Vectors run over the bins of the monopole, then of the quadrupole, then of the hexadecapole.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import eval_legendre, spherical_jn

ELLS = (0, 2, 4)
#: In Mpc/h: where the window's correlation function is tabulated.
SEPARATIONS = np.arange(2.0, 1600.0, 4.0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
#: Gauss–Legendre quadrature over 0 < μ < 1, and L_ℓ at its nodes.
MU, MU_WEIGHTS = _NODES[8:], _WEIGHTS[8:]
LEGENDRE = np.array([eval_legendre(ell, MU) for ell in ELLS])
_NORMS = 2 * np.array(ELLS) + 1
#: Takes a function of μ to its multipoles.
PROJECTION = _NORMS[:, None] * LEGENDRE * MU_WEIGHTS
#: A bin's Bessel function is averaged over this many wavenumbers.
_SAMPLES = 8


@dataclass(frozen=True, eq=False)
class Window:
    """The bins of a field F = W δ in a periodic box, with ⟨W²⟩ = 1.

    The correlation function of W is Q(s, μ) = `filling` + Σ_ℓ `correlation`_ℓ(s) L_ℓ(μ).
    """

    edges: np.ndarray
    #: The mean wavenumber of each bin's modes, and their number.
    k: np.ndarray
    modes: np.ndarray
    volume: float
    #: ⟨W⟩², which is the fraction of the box that a uniform survey fills.
    filling: float
    correlation: np.ndarray
    #: The mean of L_ℓ(μ) over each bin's modes for ℓ = 0, 2 … 8. On a mesh they are not evenly spread in μ.
    angles: np.ndarray

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Window:
        """From its `vars`, as JSON holds them."""
        arrays = {name: np.array(stored[name]) for name in ("edges", "k", "modes", "correlation", "angles")}
        return cls(volume=stored["volume"], filling=stored["filling"], **arrays)

    @cached_property
    def mixing(self) -> np.ndarray:
        """What the mesh's discrete modes make of the multipoles of a smooth spectrum."""
        return _by_bin(self._overlaps * np.sqrt(np.outer(_NORMS, 1 / _NORMS)))

    @cached_property
    def matrix(self) -> np.ndarray:
        """The window matrix: `mixing`, after ξ(s, μ) is multiplied by Q(s, μ) (Wilson et al. 2017)."""
        coupling = np.einsum("am,bm,ms->abs", PROJECTION, LEGENDRE, LEGENDRE.T @ self.correlation)
        bessels = [(-1) ** (ell // 2) * self._bessel(ell) for ell in ELLS]
        blocks = [
            [self._integral(row, weight, column) for weight, column in zip(weights, bessels, strict=True)]
            for weights, row in zip(coupling, bessels, strict=True)
        ]
        convolution = np.block(blocks) * np.tile(self._density, len(ELLS))
        return self.mixing @ (convolution + self.filling * np.eye(len(convolution)))

    def covariance(self, power: np.ndarray) -> np.ndarray:
        """The Gaussian covariance of the multipoles of a field whose variance follows W.

        C = 2 (2ℓ + 1)(2ℓ' + 1) ∫ dμ L_ℓ L_ℓ' P(k, μ) P(k', μ) ∫ d³s Q(s, μ) j₀(ks) j₀(k's) / (V ⟨W⟩²)

        With FKP weights, W = n̄P / (1 + n̄P), the variance W² (P + 1/n̄) does follow W.

        Args:
            power: P, shot noise included, at each of `MU` and `k`.
        """
        spread = power * np.sqrt(2 * self._density / self.modes)
        factors = _NORMS[:, None, None] * LEGENDRE[:, :, None] * spread
        even = np.einsum("m,ami,mij,bmj->aibj", MU_WEIGHTS, factors, self._kernels, factors, optimize=True)
        return self._discrete @ even.reshape(self._discrete.shape) @ self._discrete.T

    @cached_property
    def _kernels(self) -> np.ndarray:
        """The covariance's integral over s, for each of `MU` and each pair of bins."""
        bessel = self._bessel(0)
        excess = np.maximum(LEGENDRE.T @ self.correlation / self.filling, -1)
        return np.array([self._integral(bessel, own, bessel) + np.diag(1 / self._density) for own in excess])

    @cached_property
    def _discrete(self) -> np.ndarray:
        """The square root of `mixing`, which is what discrete modes make of the multipoles' scatter."""
        values, vectors = np.linalg.eigh(self._overlaps)
        roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.transpose(0, 2, 1)
        return _by_bin(roots * np.sqrt(np.outer(_NORMS, 1 / _NORMS)))

    def hankel(self, s: np.ndarray) -> np.ndarray:
        """The matrix that gives ξ_ℓ(s) = i^ℓ Σ_k P_ℓ(k) j_ℓ(ks) / (V Q₀(s)).

        The upper half of the bins is tapered by a cosine, as a sharp cut would ring.
        """
        taper = np.sin(np.pi * np.clip(1 - self.k / self.edges[-1], 0, 0.5)) ** 2
        pairs = self.filling + np.interp(s, SEPARATIONS, self.correlation[0])
        weight = np.outer(1 / pairs, taper * self.modes / self.volume)
        matrix = np.zeros((len(ELLS), len(s), len(ELLS), len(self.k)))
        for place, ell in enumerate(ELLS):
            matrix[place, :, place] = (-1) ** (ell // 2) * spherical_jn(ell, np.outer(s, self.k)) * weight
        return matrix.reshape(len(ELLS) * len(s), -1)

    @cached_property
    def _overlaps(self) -> np.ndarray:
        """√((2ℓ + 1)(2ℓ' + 1)) ⟨L_ℓ L_ℓ'⟩ in each bin, which is the identity for evenly spread modes."""
        ells = 2 * np.arange(len(self.angles))[:, None]
        density = self.angles.T @ ((2 * ells + 1) * eval_legendre(ells, MU))
        normal = np.sqrt(_NORMS)[:, None] * LEGENDRE
        return np.einsum("im,am,bm->iab", density * MU_WEIGHTS, normal, normal)

    @property
    def _density(self) -> np.ndarray:
        """∫ d³k / (2π)³ over each bin."""
        return np.diff(self.edges**3) / (6 * np.pi**2)

    def _bessel(self, ell: int) -> np.ndarray:
        """j_ℓ(ks), averaged over each bin, at each of `SEPARATIONS`."""
        k = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        share = k**2 / (k**2).sum(axis=1, keepdims=True)
        return np.einsum("in,ins->is", share, spherical_jn(ell, k[..., None] * SEPARATIONS))

    @staticmethod
    def _integral(left: np.ndarray, weight: np.ndarray, right: np.ndarray) -> np.ndarray:
        """∫ d³s left_i(s) weight(s) right_j(s)."""
        return (left * (weight * 4 * np.pi * SEPARATIONS**2 * np.gradient(SEPARATIONS))) @ right.T


def _by_bin(blocks: np.ndarray) -> np.ndarray:
    """The matrix that applies one block, of ℓ by ℓ', in each bin."""
    bins, ells, _ = blocks.shape
    return np.einsum("iab,ij->aibj", blocks, np.eye(bins)).reshape(ells * bins, -1)
