"""The Gaussian likelihood of one tracer's data: how residuals are weighted."""

import functools
from collections.abc import Sequence

import numpy as np

from unevolve.errors import InputError
from unevolve.mesh.algebra import combine, dot, mean, product
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.random import Seed, white_cells


class Noise:
    """N⁻¹ = √weight colour⁻¹ √weight, with the templates marginalised under flat priors.

    `weight` is the inverse variance of a cell: a number, or a real field that is 0 where masked. `colour` is
    the noise power of each mode over that of the white noise. `templates` are real fields. For a map that is
    held as a field constant along `flat_axis`, `weight` is that of a pixel.
    """

    #: Whether `misfit` also takes the model as a real field, which it then overwrites with the gradient.
    in_cells = False

    def __init__(
        self,
        mesh: Mesh,
        weight: float | np.ndarray,
        colour: np.ndarray | None = None,
        templates: Sequence[np.ndarray] = (),
        flat_axis: int | None = None,
    ) -> None:
        self.mesh, self.weight, self.colour, self.flat_axis = mesh, weight, colour, flat_axis
        #: The number of independent cells or pixels, masked ones too.
        self.size = mesh.box.cells // (1 if flat_axis is None else mesh.box.shape[flat_axis])
        self._inverse_colour = None if colour is None else (1 / colour).astype(mesh.dtype)
        self._templates = [mesh.r2c(template) for template in templates]
        self._weighted_templates = [self._unmarginalised(template) for template in self._templates]
        gram = np.array([[dot(mesh, a, b) for a in self._templates] for b in self._weighted_templates])
        self._template_covariance = _invert(gram * self.size) if templates else np.empty((0, 0))

    @functools.cached_property
    def observed_fraction(self) -> float:
        return mean(self.mesh, self.weight > 0) if isinstance(self.weight, np.ndarray) else 1.0

    @functools.cached_property
    def power(self) -> float:
        """The power, in (Mpc/h)³, of white noise with the mean weight of the observed cells."""
        weight = mean(self.mesh, self.weight) if isinstance(self.weight, np.ndarray) else self.weight
        return self.mesh.box.volume / self.size / weight * self.observed_fraction

    def expected(self, predicted: np.ndarray) -> np.ndarray:
        """The modes of the mean data, given the model's."""
        return predicted

    @property
    def templates(self) -> int:
        return len(self._templates)

    def misfit(self, predicted: np.ndarray, data: np.ndarray, amplitude: float) -> tuple[float, np.ndarray]:
        """χ² of the data's modes, and its gradient by the model's."""
        return self.weigh(combine([(1.0, predicted), (-1.0, data)]), amplitude)

    def weigh(self, residual: np.ndarray, amplitude: float = 1.0) -> tuple[float, np.ndarray]:
        """χ² of a residual's modes and its gradient, with the variance multiplied by `amplitude`."""
        # Taking the templates off first keeps a large one from swamping single precision.
        residual = self.cleaned(residual)
        gradient = self._unmarginalised(residual, 2 * self.size / amplitude)
        return dot(self.mesh, residual, gradient) / 2, gradient

    def cleaned(self, data: np.ndarray) -> np.ndarray:
        """The modes of data without the templates, of which they may hold any amount."""
        if not self._templates:
            return data
        return combine([(1.0, data), *zip(-self.fit_templates(data), self._templates, strict=True)])

    def fit_templates(self, residual: np.ndarray) -> np.ndarray:
        """The templates' best amplitudes in a residual."""
        overlaps = [self.size * dot(self.mesh, template, residual) for template in self._weighted_templates]
        return self._template_covariance @ overlaps

    def scatter(self, seed: Seed, expected: np.ndarray) -> np.ndarray:
        """The modes of a draw with the whole covariance N, about data whose mean has the modes `expected`."""
        field = white_cells(self.mesh, seed, False, self.flat_axis)
        if self.colour is not None:
            field = self.mesh.c2r(product(self.mesh.r2c(field), np.sqrt(self.colour)))
        root = np.sqrt(self.weight)
        return self.mesh.r2c(np.divide(field, root, out=np.zeros_like(field), where=root > 0))

    def _unmarginalised(self, modes: np.ndarray, scale: float = 1.0) -> np.ndarray:
        mesh, weight, inverse_colour = self.mesh, self.weight, self._inverse_colour
        if not isinstance(weight, np.ndarray):
            scale *= weight
            modes = modes if inverse_colour is None else product(modes, inverse_colour)
        elif inverse_colour is None:
            modes = mesh.r2c(product(mesh.c2r(modes), weight))
        else:
            modes = product(mesh.r2c(product(mesh.c2r(modes), self._root_weight)), inverse_colour)
            modes = mesh.r2c(product(mesh.c2r(modes), self._root_weight))
        return combine([(scale, modes)])

    @functools.cached_property
    def _root_weight(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.weight))


def _invert(gram: np.ndarray) -> np.ndarray:
    norm = np.sqrt(np.abs(np.diag(gram)))
    if not (norm > 0).all() or np.linalg.eigvalsh(gram / np.outer(norm, norm)).min() < 1e-5:
        raise InputError(
            "one of the templates is zero, or a sum of the others, on the observed cells: remove it"
        ).on_all_ranks()
    return np.linalg.inv(gram / np.outer(norm, norm)) / np.outer(norm, norm)
