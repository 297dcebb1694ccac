"""How one tracer is observed: its footprint, noise and templates.

Data and mocks take the same steps from an unsmoothed density on: `contrast`, smoothing, `observe`. That is
what makes the bandpowers unbiased; the weights in `noise` only decide how small their errors are.
"""

import math
from functools import cached_property

import numpy as np

from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.forward.cone import cone_of
from unevolve.forward.noise import Noise
from unevolve.forward.observables.registry import flat_axis
from unevolve.io.fields import read_field
from unevolve.io.resample import noise_kept
from unevolve.mesh.algebra import mean, product
from unevolve.mesh.box import along
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.random import Seed
from unevolve.survey.footprint import read_cells, read_footprint, refuse_cells
from unevolve.survey.radial import levelled, radial_shells
from unevolve.survey.sky import Sky
from unevolve.survey.source import ArraySource, CatalogSource, MeshSource, open_source

#: Halos that are weighted by mass follow the matter to about this share of their unweighted shot noise.
_MASS_WEIGHTED = 0.5
#: In (Mpc/h)³.
_FKP_POWER = 3000.0


def cic_shot_power(mesh: Mesh) -> np.ndarray:
    """The power of points painted with CIC, aliases included, over 1/n̄ (Jing 2005)."""
    box, slices = mesh.box, mesh.modes.slices
    x, y, z = (
        along(axis, 1 - 2 / 3 * np.sin(np.pi * box.harmonics(axis)[slices[axis]] / box.shape[axis]) ** 2)
        for axis in range(3)
    )
    return (x * y * z).astype(mesh.dtype)


class Survey:
    def __init__(
        self, mesh: Mesh, config: Config, tracer: DataSection, array: np.ndarray | None = None
    ) -> None:
        """`array` stands in for the file of `tracer.field`."""
        self.mesh, self.config, self.tracer = mesh, config, tracer
        self.flat_axis = flat_axis(config, tracer)
        self.sky = Sky(mesh, config, tracer) if config.box.origin else None
        footprint = self.sky.footprint if self.sky else read_footprint(mesh, config, tracer, self.flat_axis)
        self.footprint = footprint
        observed = footprint.observed
        self.source = (
            self.open(tracer) if array is None else ArraySource(mesh, tracer, observed, self.flat_axis, array)
        )

        #: Each cell's weight in the smoothing, where that has to do without the unobserved cells.
        self.selection = footprint.selection
        if self.selection is None and observed is not None and tracer.raw and tracer.measured:
            self.selection = observed.astype(mesh.dtype)
        self._observed_volume = mesh.box.volume * (1.0 if observed is None else mean(mesh, observed))
        #: The mean number of tracers in a (Mpc/h)³; None for a field without shot noise.
        self.number_density = self._number_density()

        real = self._variance()
        allowed = real + config.model.error_power / self._cell_measure
        poisson = config.model.likelihood == "poisson"
        if poisson:
            allowed += (_MASS_WEIGHTED if tracer.mass else 1) / (self.count_density * self._cell_measure)
        weight = 1 / allowed
        if footprint.selection is not None:
            # The white noise is made to vary as the shot noise does, so that one weight serves for both.
            weight = weight * self._coverage
        weight = weight if observed is None else (weight * observed).astype(mesh.dtype)
        colour = self._colour(Noise(mesh, weight).power) if self.number_density and not poisson else None
        templates = [self._template(path, weight) for path in tracer.templates]
        self.noise = Noise(mesh, weight, colour, templates, self.flat_axis, real / allowed)

    def open(self, keys: DataSection) -> MeshSource | CatalogSource | None:
        """The file of the data, or of a mock of them."""
        mask = self.sky.mask if self.sky else None
        return open_source(self.mesh, self.config, keys, self.footprint.observed, self.flat_axis, mask)

    @cached_property
    def shells(self) -> np.ndarray | None:
        """Where n(z) comes from the data: the radial shells, in each of which their mean is lost."""
        cone = cone_of(self.config)
        if not cone or self.tracer.nz != "data":
            return None
        expected = np.asarray(self.selection) * (self.count_density * self._cell_measure)
        return radial_shells(self.mesh, cone.positions(self.mesh)[1], expected)

    def tapered(self, data: np.ndarray) -> np.ndarray:
        """The modes of a data vector under the weights of `taper`."""
        return data if self.footprint.selection is None else self.mesh.r2c(self.mesh.c2r(data) * self.taper())

    def taper(self) -> np.ndarray:
        """FKP weights, with a mean square of 1 where observed: sparse cells would swamp a spectrum."""
        if (selection := self.footprint.selection) is None:
            return np.broadcast_to(self.noise.weight > 0, self.mesh.cells.shape).astype(self.mesh.dtype)
        weight = selection / (1 + selection * (self.count_density * _FKP_POWER))
        return weight * math.sqrt(self.noise.observed_fraction / mean(self.mesh, weight**2))

    @property
    def count_density(self) -> float:
        """`number_density`, but with each halo counted once whatever its mass."""
        if self.tracer.mass and self.tracer.counts_tracers and isinstance(self.source, CatalogSource):
            census = self.source.census
            return float(self.number_density or 0) * census.count / census.effective_count
        return float(self.number_density or 0)

    def contrast(self, delta: np.ndarray) -> np.ndarray:
        """δ about its observed mean, times the selection."""
        if self.selection is None:
            return delta
        offset = mean(self.mesh, self.selection * delta) / mean(self.mesh, self.selection)
        return self.selection * (delta - offset)

    def contrast_of_counts(self, counts: np.ndarray) -> np.ndarray:
        """The same from counts that are zero where masked: (n − n̄) / ⟨n̄⟩, with n̄ scaled to their total."""
        selection = 1.0 if self.selection is None else self.selection
        if self.shells is not None:
            counts = levelled(self.mesh, counts, np.asarray(selection), self.shells)
        expected = 1.0 if self.selection is None else mean(self.mesh, self.selection)
        return (counts * (expected / mean(self.mesh, counts)) - selection).astype(self.mesh.dtype)

    def smoothed(self, field: np.ndarray) -> np.ndarray:
        """The modes of a real field under the model's Gaussian."""
        return product(self.mesh.r2c(field), self._gaussian())

    def observe(
        self, signal: np.ndarray, seed: Seed, amplitude: float = 1.0, fixed: bool = False
    ) -> np.ndarray:
        """Data, from the modes of a smoothed noiseless signal: noisy, and zero where masked."""
        field = self.mesh.c2r(signal)
        if self.selection is not None:
            field /= self._coverage
        known = self.tracer.raw and self.tracer.measured  # ingest has added this noise
        field += np.sqrt(1.0 if known else amplitude) * self.noise.draw(seed, fixed)
        field *= self.noise.weight > 0
        return field

    def _gaussian(self) -> np.ndarray:
        return radial(self.mesh, lambda k: np.exp(-((k * self.config.model.smoothing) ** 2) / 2))

    @cached_property
    def _coverage(self) -> np.ndarray:
        """The smoothed selection, by which a smoothed contrast is divided to give δ."""
        selection = np.asarray(self.selection)
        # A Gaussian narrower than a cell rings, and could take a faint cell below zero.
        smooth = np.maximum(self.mesh.c2r(self.smoothed(selection)), 0.01 * selection)
        return np.where(selection > 0, smooth, 1)

    def _number_density(self) -> float | None:
        tracer, source = self.tracer, self.source
        if source is None or not tracer.counts_tracers:
            return tracer.number_density
        undecided = tracer.shot_noise is None and self.footprint.selection is None
        undecided &= not self.config.tracer_model
        if undecided and isinstance(source, CatalogSource) and source.complete:
            return None
        return source.observed_count() / self._observed_volume

    def unclustered_power(self, amplitude: float = 1.0) -> np.ndarray:
        """The shot noise in the data that sampling a mock's particles with CIC does not give.

        It is in units of `amplitude`, which scales the tracers' own noise but not that of the randoms.
        """
        mesh, power = self.mesh, np.array(0.0)
        if self.footprint.randoms:
            power = power + cic_shot_power(mesh) * (
                self._observed_volume / self.footprint.randoms / amplitude
            )
        if isinstance(self.source, MeshSource) and self.source.assignment == "ngp" and self.number_density:
            # The shot noise of a histogram is white on its own mesh.
            kept = noise_kept(mesh.box, mesh.modes, self.source.shape, "ngp")
            power = power + np.maximum(kept - cic_shot_power(mesh), 0) / self.number_density
        return power

    def shot_power(self) -> np.ndarray:
        """That of a Poisson sample in each mode of the data."""
        shot = cic_shot_power(self.mesh) / float(self.number_density or math.inf) + self.unclustered_power()
        return self._gaussian() ** 2 * shot

    def _colour(self, white_power: float) -> np.ndarray:
        return (1 + self.shot_power() / white_power).astype(self.mesh.dtype)

    @property
    def _cell_measure(self) -> float:
        """The volume of a cell. A map's powers are those of two dimensions, so for a map, a pixel's area."""
        return math.prod(side for axis, side in enumerate(self.mesh.box.cell_size) if axis != self.flat_axis)

    def _variance(self) -> float | np.ndarray:
        """That of the white noise in a cell."""
        tracer, box, observed = self.tracer, self.mesh.box, self.footprint.observed
        if tracer.noise_power is not None:
            return tracer.noise_power / self._cell_measure
        if not isinstance(tracer.noise_variance, str):
            return float(tracer.noise_variance or 0)

        def usable(values: np.ndarray) -> np.ndarray:
            return np.where(np.isfinite(values) & (values >= np.finfo("f4").tiny), values, np.nan)

        path = tracer.noise_variance
        variance, shape = read_cells(self.mesh, path, tracer.noise_variance_dataset, self.flat_axis, usable)
        variance = variance if observed is None else np.where(observed, variance, 1)
        fault = f"the variance in {path} is not a positive, finite number"
        refuse_cells(
            self.mesh, np.isnan(variance), self.flat_axis, fault, f"mend them, or set {tracer.section}.mask"
        )
        # The mean of the finer cells in a cell has that much less variance.
        return variance * (box.cells / math.prod(shape))

    def _template(self, path: str, weight: float | np.ndarray) -> np.ndarray:
        mesh, flat = self.mesh, self.flat_axis
        values = (
            np.ones(mesh.cells.shape, mesh.dtype) if path == "mean" else read_field(mesh, path, None, flat)
        )
        values = np.where(weight > 0, values, 0)
        fix = f"mend them, or cover them with {self.tracer.section}.mask"
        refuse_cells(mesh, ~np.isfinite(values), flat, f"the template {path} is NaN or infinite", fix)
        return values
