"""The covariance of the rows' velocities: as a matrix, and as that of a few sums over very many rows."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from unevolve.estimator.flows.velocities import correlations

#: The elements that are worked on at a time; and the most rows for which pairs are quicker than a mesh.
_BLOCK, _MOST_FOR_PAIRS = 2**15, 2000
#: A mesh has this many cells in a correlation length, and this many lengths of padding; within these sides.
_CELLS, _PADDING, _SIDES = 1.5, 5.0, (64, 192)


class Correlated(NamedTuple):
    """The parts of each row's error, in km/s, that other rows share."""

    #: As the observer sees them, in Mpc/h; zero for a row without one.
    places: np.ndarray
    of_field: np.ndarray
    external: np.ndarray
    #: Of `correlations`, and the fraction of the variance at each.
    lengths: list[float]
    shares: list[float]

    def taken(self, rows: np.ndarray, scale: np.ndarray | float = 1.0) -> "Correlated":
        return self._replace(
            places=self.places[rows],
            of_field=self.of_field[rows] * scale,
            external=self.external[rows] * scale,
        )

    @property
    def _sight(self) -> np.ndarray:
        return self.places / np.maximum(np.linalg.norm(self.places, axis=1, keepdims=True), 1e-9)

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Rows of the covariance, with a diagonal of zero."""
        used = np.flatnonzero(self.shares)
        lengths, shares = np.take(self.lengths, used).tolist(), np.take(self.shares, used)
        uniform, step = self._sight * self.external[:, None], _BLOCK // len(self.places) + 1
        for rows in (slice(start, start + step) for start in range(0, len(uniform), step)):
            block = np.tensordot(shares, correlations(self.places[rows], self.places, lengths), 1)
            block *= np.outer(self.of_field[rows], self.of_field)
            block += uniform[rows] @ uniform.T
            np.fill_diagonal(block[:, rows], 0)
            yield rows, block

    def matrix(self, errors: np.ndarray, objects: np.ndarray) -> np.ndarray:
        """With the whole `errors` on the diagonal. `objects` is from `same_objects`.

        The rows of one object have one velocity, so their correlation is 1.
        """
        matrix, scale = np.empty((len(errors),) * 2), np.nan_to_num(errors / errors[objects], nan=1.0)
        for rows, block in self.taken(objects, scale)._blocks():
            matrix[rows] = np.where(objects[rows, None] == objects, np.outer(errors[rows], errors), block)
        return matrix

    def of_sums(self, weights: np.ndarray) -> np.ndarray:
        """Wᵀ C W for the weights W, [rows, sums], where C is the field's covariance without its diagonal."""
        if len(weights) <= _MOST_FOR_PAIRS:
            blocks = self._replace(external=np.zeros(len(weights)))._blocks()
            return weights.T @ np.concatenate([block @ weights for _, block in blocks])
        weights = weights * self.of_field[:, None]
        parts = zip(self.lengths, self.shares, strict=True)
        return np.sum([share * self._on_mesh(weights, length) for length, share in parts if share], axis=0)

    def _on_mesh(self, weights: np.ndarray, length: float) -> np.ndarray:
        """Σ_{i≠j} w_i w_j ρ_ij, in a time that is linear in the rows.

        ρ is −ℓ² (n_i·∇)(n_j·∇) of a Gaussian, so the sum over all pairs is

            (1 / V) Σ_k ℓ² (2π ℓ²)^(3/2) exp(−k²ℓ² / 2) |k·F(k)|²,   F(k) = Σ_i w_i n_i exp(−i k·x_i),

        and F is the transform of the painted rows. The pairs i = j are then taken out.
        """
        places = self.places - self.places.min(axis=0)
        sides = places.max(axis=0) + _PADDING * length
        cell = sides.max() / np.clip(_CELLS * sides.max() / length, *_SIDES)
        shape = tuple(fft.next_fast_len(int(side / cell) + 2, real=True) for side in sides)
        frequencies = [fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2])]
        fx, fy, fz = np.meshgrid(*(f.astype(np.float32) for f in frequencies), indexing="ij", sparse=True)
        k = [f * np.float32(2 * np.pi / cell) for f in (fx, fy, fz)]
        k2 = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
        # Each stored mode stands for its mirror image too, except in the plane k_z = 0.
        kernel = np.exp(-k2 * length**2 / 2) * np.where(fz > 0, 2, 1)
        kernel *= length**2 * (2 * np.pi * length**2) ** 1.5 / (np.prod(shape) * cell**3)
        root = (np.sqrt(kernel) / (np.sinc(fx) * np.sinc(fy) * np.sinc(fz)) ** 2).astype(np.float32)

        below, fraction = np.divmod(places / cell, 1)
        steps = list(itertools.product((0, 1), repeat=3))
        nodes = np.ravel([np.ravel_multi_index(tuple((below.astype(int) + step).T), shape) for step in steps])
        cloud, sight = (
            np.array([np.where(step, fraction, 1 - fraction).prod(axis=1) for step in steps]),
            self._sight,
        )

        def transform(values: np.ndarray) -> np.ndarray:
            painted = np.bincount(nodes, (cloud * values).ravel(), int(np.prod(shape)))
            return fft.rfftn(painted.reshape(shape).astype(np.float32))

        modes = np.array(
            [(root * sum(k[a] * transform(w * sight[:, a]) for a in range(3))).ravel() for w in weights.T]
        ).view(np.float32)
        own = np.sum(kernel * k2) / 3
        return np.einsum("ik,jk->ij", modes, modes, dtype=float) - own * weights.T @ weights
