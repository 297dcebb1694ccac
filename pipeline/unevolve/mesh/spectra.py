"""Sums over the modes in bins of |k|."""

import functools

import numpy as np

from unevolve.mesh import threads
from unevolve.mesh.algebra import multiplicity
from unevolve.mesh.bins import bin_of
from unevolve.mesh.compiled import kernel
from unevolve.mesh.fourier import radial, wavenumbers
from unevolve.mesh.protocol import Mesh


class Binning:
    """Bins with low ≤ |k| < high, then one for all modes beyond. Both k and −k count; k = 0 does not."""

    def __init__(self, mesh: Mesh, edges: np.ndarray) -> None:
        self.mesh, self.edges = mesh, np.asarray(edges, float)
        count = len(self.edges)

        def place(k: np.ndarray) -> np.ndarray:
            index = bin_of(self.edges, k)
            return np.where((k > 0) & (index >= 0), index, count)

        #: The bin of each stored mode; one past the last for those in none.
        self.index = radial(mesh, place, np.uint16 if count < 2**16 else np.uint32)
        sums = np.zeros((2, count + 1))
        _count(self.index, *wavenumbers(mesh), multiplicity(mesh), sums)
        modes, k_sum = self._over_ranks(sums)
        self.modes = modes.astype(np.int64)
        self._per_mode = np.divide(1, modes, out=np.full(count, np.nan), where=modes > 0)
        #: The mean |k| of each bin, and NaN where it is empty.
        self.k = k_sum * self._per_mode

    def sum(self, a: np.ndarray, b: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """Σ weight × Re(a b*) in each bin."""
        real = a.real.dtype
        weights, copies = np.empty((0, 0, 0), real) if weight is None else weight, self._multiplicity

        def of_planes(i: slice) -> np.ndarray:
            sums = np.zeros((4, len(self.edges) + 1))
            _sum(self.index[i], a[i].view(real), b[i].view(real), weights[i], copies, sums)
            return sums

        return self._over_ranks(np.sum(threads.shares(of_planes, len(a), 2 * a.size), axis=(0, 1)))

    def power(self, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
        """The power spectrum, or the cross spectrum of two fields, in (Mpc/h)³."""
        return self.sum(a, a if b is None else b) * self._per_mode * self.mesh.box.volume

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean in each bin of a real number that is given for each stored mode."""
        sums = np.zeros(len(self.edges) + 1)
        for index, plane in zip(self.index, values, strict=True):
            sums += np.bincount(index.ravel(), (plane * self._multiplicity).ravel(), len(sums))
        return self._over_ranks(sums) * self._per_mode

    @functools.cached_property
    def _multiplicity(self) -> np.ndarray:
        return multiplicity(self.mesh)

    def _over_ranks(self, sums: np.ndarray) -> np.ndarray:
        result = np.empty_like(sums)
        self.mesh.comm.Allreduce(sums, result)
        return result[..., :-1]


@kernel
def _count(
    index: np.ndarray, kx: np.ndarray, ky: np.ndarray, kz: np.ndarray, copies: np.ndarray, sums: np.ndarray
) -> None:
    for i, j, k in np.ndindex(index.shape):
        sums[0, index[i, j, k]] += copies[k]
        sums[1, index[i, j, k]] += copies[k] * np.sqrt(kx[i] ** 2 + ky[j] ** 2 + kz[k] ** 2)


@kernel
def _sum(
    index: np.ndarray, a: np.ndarray, b: np.ndarray, weight: np.ndarray, copies: np.ndarray, sums: np.ndarray
) -> None:
    terms = np.empty(len(copies))
    for i, j in np.ndindex(index.shape[:2]):
        for k in range(len(terms)):
            terms[k] = (a[i, j, 2 * k] * b[i, j, 2 * k] + a[i, j, 2 * k + 1] * b[i, j, 2 * k + 1]) * copies[k]
        if weight.size:
            for k in range(len(terms)):
                terms[k] *= weight[i, j, k]
        for k in range(len(terms)):  # four sets of sums, as neighbours share a bin and would wait in turn
            sums[k & 3, index[i, j, k]] += terms[k]
