"""A probe: how one tracer is observed. It has the data's file, their prediction and their likelihood.

Data and mocks take the same steps from an unsmoothed density on: `contrast`, smoothing, `observe`. That is
what makes the bandpowers unbiased; the weights of `likelihood` only decide how small their errors are.
"""

import math
from functools import cached_property

import numpy as np

from unevolve.config.data import DataSection
from unevolve.config.keys import split_column
from unevolve.config.views import FitSettings, SceneSettings
from unevolve.forward.geometry import geometry_of
from unevolve.forward.likelihoods.gaussian import Noise
from unevolve.forward.likelihoods.poisson import Poisson
from unevolve.forward.observables.registry import observable_of
from unevolve.io.catalogs.plane import mask_of
from unevolve.io.meshes.fields import read_field
from unevolve.io.meshes.resample import noise_kept
from unevolve.io.sky.coordinates import Mask
from unevolve.mesh.algebra import mean, product
from unevolve.mesh.box import along
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.random import Seed, white_cells
from unevolve.parallel import together
from unevolve.store.checkpoint import Checkpoint
from unevolve.survey.footprint import read_cells, read_footprint, refuse_cells
from unevolve.survey.selection import Census, Window, restored
from unevolve.survey.sky.angular_templates import in_cells, open_sky_map
from unevolve.survey.sky.radial import levelled, radial_shells
from unevolve.survey.sky.selection import Sky
from unevolve.survey.source import ArraySource, CatalogSource, MeshSource, open_source
from unevolve.survey.unblurring import unblurred

#: Weighted by mass or by neighbours, tracers follow the matter to about this fraction of their shot noise.
WEIGHTED_NOISE = 0.5
#: In (Mpc/h)³: about the power of galaxies at k = 0.2 h/Mpc, where the summaries have most of their modes.
_FKP_POWER = 3000.0


def cic_shot_power(mesh: Mesh) -> np.ndarray:
    """The power of points painted with CIC, aliases included, over 1/n̄ (Jing 2005)."""
    box, slices = mesh.box, mesh.modes.slices
    x, y, z = (
        along(axis, 1 - 2 / 3 * np.sin(np.pi * box.harmonics(axis)[slices[axis]] / box.shape[axis]) ** 2)
        for axis in range(3)
    )
    return (x * y * z).astype(mesh.dtype)


class Probe:
    def __init__(
        self,
        mesh: Mesh,
        scene: SceneSettings,
        tracer: DataSection,
        array: np.ndarray | None = None,
        stored: Checkpoint | None = None,
    ) -> None:
        """Collective. `array` stands in for `tracer.field`; and `stored`, from `select`, for all files."""
        frame, self.smoothing = scene.frame, scene.smoothing
        self.mesh, self.frame, self.tracer, self.geometry = mesh, frame, tracer, geometry_of(frame)
        self.observable = observable_of(tracer)(mesh, scene.for_observables, tracer)
        #: The axis along which the data are constant, if they are a map.
        self.flat_axis = frame.axis if self.observable.flat else None
        self.window: Window | None = None
        if stored:
            self.footprint, self.window, self.census = restored(
                stored, tracer.name, mesh, self.geometry.placement
            )
        elif sky := self.sky:
            self.footprint = sky.footprint
            self.window = Window(mesh, sky.fine, sky.origin, sky.window, sky.coverage)
        else:
            self.footprint = read_footprint(mesh, frame, tracer, self.flat_axis)
        observed = self.footprint.observed
        if array is not None:
            self.source = ArraySource(mesh, tracer, observed, self.flat_axis, array)
        #: Whether each cell is observed, or True for all; and the share that are.
        self.seen = True if observed is None else observed
        self.observed_fraction = 1.0 if observed is None else mean(mesh, observed)

        #: Each cell's weight in the smoothing, where that has to do without the unobserved cells.
        self.selection = self.footprint.selection
        if self.selection is None and observed is not None and tracer.raw and tracer.measured:
            self.selection = observed.astype(mesh.dtype)
        self.census = self.census if stored else self._census()
        self.number_density, self.count_density = self.census.number_density, self.census.count_density
        self._white_variance = self._variance()

    @cached_property
    def sky(self) -> Sky | None:
        """A survey's mask and n(z), from its files. Collective."""
        placement = self.geometry.placement
        return Sky(self.mesh, self.frame, self.tracer, placement) if placement else None

    @cached_property
    def source(self) -> MeshSource | CatalogSource | None:
        """The data, which are opened only if something asks."""
        return self._open(self.tracer)

    def open(self, keys: DataSection) -> MeshSource | CatalogSource:
        """The file of the data, or of a mock of them."""
        source = self.source if keys == self.tracer else self._open(keys)
        assert source is not None
        return source

    def _open(self, keys: DataSection) -> MeshSource | CatalogSource | None:
        return open_source(self.mesh, self.frame, keys, self.footprint.observed, self.flat_axis, self._mask)

    @cached_property
    def _mask(self) -> Mask | None:
        """What a survey's points are cut by. With randoms it needs no `sky`, which reads them all."""
        if self.geometry.placement and self.tracer.randoms:
            return mask_of(self.tracer, self.mesh.comm)
        return self.sky.mask if self.sky else None

    def likelihood(self, fit: FitSettings, bias: float = 1.0) -> Noise:
        """What the fit weighs residuals by: the noise, and an allowance for the model's error."""
        mesh, poisson = self.mesh, fit.likelihood == "poisson"
        allowed = self._white_variance + fit.error_power / self._cell_measure
        if poisson:
            weighted = self.tracer.mass or self.tracer.neighbour_weight
            allowed += (WEIGHTED_NOISE if weighted else 1) / (self.count_density * self._cell_measure)
        weight = 1 / allowed * self._depth
        weight = weight if self.footprint.observed is None else np.asarray(weight * self.seen, mesh.dtype)
        if poisson:
            return Poisson(mesh, weight, bias)
        colour = None
        if self.number_density:
            colour = (1 + self.shot_power() / Noise(mesh, weight).power).astype(mesh.dtype)
        paths = fit.templates[self.frame.tracers.index(self.tracer.name)]
        return Noise(mesh, weight, colour, [self.template(path) for path in paths], self.flat_axis)

    @cached_property
    def shells(self) -> np.ndarray | None:
        """Where n(z) comes from the data: the radial shells, in each of which their mean is lost."""
        if self.tracer.nz != "data":
            return None
        expected = np.asarray(self.selection) * (self.count_density * self._cell_measure)
        return radial_shells(self.mesh, np.asarray(self.geometry.distance(self.mesh)), expected)

    def tapered(self, data: np.ndarray) -> np.ndarray:
        """The modes of a data vector under the weights of `taper`."""
        return data if self.footprint.selection is None else self.mesh.r2c(self.mesh.c2r(data) * self.taper())

    def taper(self) -> np.ndarray:
        """FKP weights, with a mean square of 1 where observed: sparse cells would swamp a spectrum."""
        if self.footprint.selection is None:
            return np.broadcast_to(self.seen, self.mesh.cells.shape).astype(self.mesh.dtype)
        return self._fkp_weights

    @cached_property
    def _fkp_weights(self) -> np.ndarray:
        selection = np.asarray(self.footprint.selection)
        weight = selection / (1 + selection * (self.count_density * _FKP_POWER))
        return weight * math.sqrt(self.observed_fraction / mean(self.mesh, weight**2))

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
        modes = self.mesh.r2c(field)
        return product(modes, self._gaussian()) if self.smoothing else modes

    def unsmoothed(self, data: np.ndarray) -> np.ndarray:
        """A data vector under the weights of `taper`; and before smoothing, if it has no white noise."""
        if self.tracer.noise_power != 0:
            return self.tapered(data)
        mesh, below = self.mesh, radial(self.mesh, lambda k: k < self.mesh.box.nyquist)
        if self.selection is None:
            return product(data, below / np.maximum(self._gaussian(), 1e-4))
        # Division would blow up the step at the survey's edge, and fill the short waves with the long ones.
        contrast = unblurred(mesh, mesh.c2r(data) * self._coverage, self._gaussian(), self.seen)
        return product(mesh.r2c(contrast * self.taper() / np.where(self.seen, self.selection, 1)), below)

    def observe(
        self, signal: np.ndarray, seed: Seed, amplitude: float = 1.0, fixed: bool = False
    ) -> np.ndarray:
        """Data, from the modes of a smoothed noiseless signal: noisy, and zero where masked."""
        field = self.mesh.c2r(signal)
        if self.selection is not None:
            field /= self._coverage
        known = self.tracer.raw and self.tracer.measured  # ingest has added this noise
        if self.tracer.noise_power != 0:
            field += np.sqrt(1.0 if known else amplitude) * self.white_noise(seed, fixed)
        field *= self.seen
        return field

    def white_noise(self, seed: Seed, fixed: bool = False) -> np.ndarray:
        """A draw of the data's white noise, zero where masked. With `fixed`, each cell is ±σ."""
        field = white_cells(self.mesh, seed, fixed, self.flat_axis)
        field *= np.sqrt(self._white_variance / self._depth) * self.seen
        return field

    def noise_power(self) -> np.ndarray:
        """That of the white noise and the shot noise in each mode, in the observed cells."""
        mesh, variance = self.mesh, self._white_variance / self._depth * self.seen
        size = mesh.box.cells // (1 if self.flat_axis is None else mesh.box.shape[self.flat_axis])
        variance = (
            mean(mesh, variance) / self.observed_fraction if isinstance(variance, np.ndarray) else variance
        )
        return self.shot_power() + variance * mesh.box.volume / size

    @property
    def _depth(self) -> np.ndarray | float:
        """The white noise is made to vary as the shot noise does, so that one weight serves for both."""
        return 1.0 if self.footprint.selection is None else self._coverage

    def _gaussian(self) -> np.ndarray:
        return radial(self.mesh, lambda k: np.exp(-((k * self.smoothing) ** 2) / 2))

    @cached_property
    def _coverage(self) -> np.ndarray:
        """The smoothed selection, by which a smoothed contrast is divided to give δ."""
        selection = np.asarray(self.selection)
        # A Gaussian narrower than a cell rings, and could take a faint cell below zero.
        smooth = np.maximum(self.mesh.c2r(self.smoothed(selection)), 0.01 * selection)
        return np.where(selection > 0, smooth, 1)

    def _census(self) -> Census:
        tracer, density, weights, histogram = self.tracer, self.tracer.number_density, 1.0, None
        if tracer.counts_tracers:
            source = self.open(tracer)
            undecided = (
                tracer.shot_noise is None and self.footprint.selection is None and not self.frame.tracer_model
            )
            if undecided and isinstance(source, CatalogSource) and source.complete:
                return Census(None, 0.0, None)
            density = source.observed_count() / self._observed_volume
            if tracer.mass and isinstance(source, CatalogSource):
                weights = source.census.count / source.census.effective_count
        if (
            density
            and tracer.field
            and isinstance(self.source, MeshSource)
            and self.source.assignment == "ngp"
        ):
            histogram = np.divide(self.source.shape, self.mesh.box.shape).tolist()
        return Census(density, (density or 0.0) * weights, histogram)

    def unclustered_power(self, amplitude: float = 1.0) -> np.ndarray:
        """The shot noise in the data that sampling a mock's particles with CIC does not give.

        It is in units of `amplitude`, which scales the tracers' own noise but not that of the randoms.
        """
        mesh, power = self.mesh, np.array(0.0)
        if self.footprint.randoms:
            power = power + cic_shot_power(mesh) * (
                self._observed_volume / self.footprint.randoms / amplitude
            )
        if self.census.histogram and self.number_density:
            # The shot noise of a histogram is white on its own mesh.
            shape = tuple(round(n) for n in np.multiply(self.census.histogram, mesh.box.shape))
            kept = noise_kept(mesh.box, mesh.modes, shape, "ngp")
            power = power + np.maximum(kept - cic_shot_power(mesh), 0) / self.number_density
        return power

    def shot_power(self) -> np.ndarray:
        """That of a Poisson sample in each mode of the data."""
        shot = cic_shot_power(self.mesh) / float(self.number_density or math.inf) + self.unclustered_power()
        return self._gaussian() ** 2 * shot

    @property
    def _observed_volume(self) -> float:
        return self.mesh.box.volume * self.observed_fraction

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

    def _imprint(self, change: np.ndarray) -> np.ndarray:
        """What the data gain, to first order, where the completeness is wrong by the factor 1 + `change`."""
        selection = np.asarray(self.selection)
        # Radial shells are levelled by division, which is linear for a change this faint.
        faint = 0.01 / (math.sqrt(mean(self.mesh, selection * change**2) / mean(self.mesh, selection)) or 1)
        up, down = (self.contrast_of_counts(selection * (1 + step * change)) for step in (faint, -faint))
        return self.mesh.c2r(self.smoothed((up - down) / (2 * faint))) / self._coverage * self.seen

    def template(self, path: str) -> np.ndarray:
        mesh, flat = self.mesh, self.flat_axis
        if self.window and (placement := self.geometry.placement) and path != "mean":
            with together(mesh.comm):
                pixels = open_sky_map(mesh.box, path)
            if pixels:
                return self._imprint(in_cells(self.window, placement, pixels, path))
        if path == "mean":
            values = np.ones(mesh.cells.shape, mesh.dtype)
        else:
            values = read_field(mesh, *split_column(path), flat)
        values = np.where(self.seen, values, 0)
        fix = f"mend them, or cover them with {self.tracer.section}.mask"
        refuse_cells(mesh, ~np.isfinite(values), flat, f"the template {path} is NaN or infinite", fix)
        return values
