"""What a statistic is, and what it is measured of."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unevolve.config.statistics import FITTED_KEY
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.forward.gravity.lpt import second_order_source
from unevolve.forward.parameters import Parameters
from unevolve.mesh.algebra import product
from unevolve.mesh.box import Box
from unevolve.mesh.fourier import over_k2, radial
from unevolve.mesh.protocol import GRADIENT, Mesh
from unevolve.mesh.spectra import Binning
from unevolve.survey.probe import Probe

#: The radius by which the factors of the quadratic fields are smoothed, times the last bin's k.
_RADIUS = 1.5
#: Where the mesh ends soon after the bandpowers, a statistic's bins end at this fraction of Nyquist.
_LATEST = 0.8


class Block(NamedTuple):
    """The values of one statistic.

    Attributes:
        values: The same on all ranks, and as many for each mock as for the data.
        k: The greatest wavenumber that each value takes in, in h/Mpc.
        errors: Rough ones, as for a Gaussian field. Only the first guess of the bias parameters uses them.
    """

    values: np.ndarray
    k: np.ndarray
    errors: np.ndarray | float = 1.0


def joined(blocks: Iterable[Block]) -> Block:
    whole = (block._replace(errors=np.broadcast_to(block.errors, len(block.k))) for block in blocks)
    return Block(*map(np.concatenate, zip(*whole, strict=True)))


class Nuisance(NamedTuple):
    """A parameter that adds itself times `template` to a block. Its prior is 0 ± `deviation`."""

    template: np.ndarray
    deviation: float


def reach(box: Box, k_max: float) -> float:
    """Where a statistic's bins end, if the bandpowers' end at `k_max`."""
    return min(k_max, _LATEST * box.nyquist)


class Field:
    """One field on the mesh, with the spectra that statistics take of it. Every method is collective.

    Attributes:
        mesh: Has the transforms `c2r` and `r2c`.
        modes: This rank's Fourier modes.
        k_max: Where its bins end, in h/Mpc.
    """

    def __init__(self, probe: Probe, modes: np.ndarray, k_max: float) -> None:
        self.probe = probe
        self.mesh = probe.mesh
        self.modes = modes
        self.k_max = reach(self.mesh.box, k_max)

    @cached_property
    def along_sight(self) -> np.ndarray:
        """The modes times the Legendre polynomial P₂(μ). A survey has a local line of sight."""
        return self.probe.geometry.quadrupole(self.mesh, self.modes)

    @cached_property
    def quadratic(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return quadratic_fields(self.mesh, self.modes, _RADIUS / self.k_max)

    def smoothed(self, radius: float) -> np.ndarray:
        """This rank's cells of the field, under a Gaussian of this radius in Mpc/h."""
        return self.mesh.c2r(product(self.modes, _gaussian(self.mesh, radius)))

    def bins(self, *edges: float) -> Binning:
        """Bins with these edges, in units of `k_max`. `power(a, b)` of them is the spectrum of some modes."""
        return Binning(self.mesh, self.k_max * np.array(edges))

    def block(self, bins: Binning, values: np.ndarray, variance: float = 2.0) -> Block:
        """The `values` of those `bins` that have modes. `variance` is that of the value of one mode."""
        used = np.flatnonzero(bins.modes[:-1])
        errors = np.sqrt(variance / (bins.modes[used] * self.probe.observed_fraction))
        return Block(values[used], bins.edges[used + 1], errors)

    def log_power(self, bins: Binning) -> Block:
        return self.block(bins, np.log(bins.power(self.modes)))

    def quadrupole(self, bins: Binning) -> Block:
        """P₂ / P₀."""
        return self.block(bins, 5 * bins.power(self.along_sight, self.modes) / bins.power(self.modes), 10)

    def correlation(self, bins: Binning, one: np.ndarray, other: np.ndarray) -> Block:
        """P_ab / √(P_aa P_bb), of two fields' modes."""
        return self.block(bins, bins.power(one, other) / np.sqrt(bins.power(one) * bins.power(other)))

    def skew_spectra(self, bins: Binning) -> Block:
        """Its correlations with each of `quadratic`, which compress the bispectrum."""
        return joined(self.correlation(bins, self.modes, each) for each in self.quadratic)


@dataclass(frozen=True, eq=False)
class Fields:
    """What the statistics of one fit are measured of.

    Attributes:
        tracers: Each one's probe, and the modes of its data as they were fitted.
        k_max: That of the bandpowers.
        fitted: The names of `parameters.fit`.
        values: The first guess of the parameters, and `power` that of the linear spectrum. They are the same
            for the data and for all mocks, and so may choose weights.
    """

    tracers: Sequence[tuple[Probe, np.ndarray]]
    k_max: float
    fitted: Sequence[str]
    values: Parameters
    power: PowerSpectrum
    #: Gives the modes of the MAP, once there is one.
    find_linear: Callable[[], np.ndarray] | None = None

    @cached_property
    def data(self) -> list[Field]:
        """Each tracer's density contrast without the fit's smoothing, and in a survey with FKP weights."""
        return [Field(probe, probe.unsmoothed(modes), self.k_max) for probe, modes in self.tracers]

    @cached_property
    def linear(self) -> Field:
        """The MAP: the most probable linear field."""
        if not self.find_linear:
            raise InputError(
                f"a statistic reads the MAP, which needs a fit of every mock: remove {FITTED_KEY}"
            )
        return Field(self.tracers[0][0], self.find_linear(), self.k_max)


class Statistic:
    """One named block of the data vector. To add one, subclass this and name it in `estimator.statistics`.

    It needs no theory: its mean, its derivatives and its covariance with the rest all come from the mocks.
    The bias model is trusted to 0.005 in each value, so values should be logarithms or ratios.

    Attributes:
        edges: Those of its bins, in units of `Field.k_max`. A calibration box must have modes in each.
        reads_map: Whether it needs the fitted field. The result's `standard` estimate leaves such blocks out.
        needs_hod: Whether it feels where the satellites are, which the bias expansion does not describe. Its
            nuisance parameters are then the PCA templates of the HOD samples, and without those it is unused.
    """

    edges: tuple[float, ...] = ()
    reads_map = False
    needs_hod = False

    def measure(self, fields: Fields) -> Block:
        """Called on all ranks, for the data and for each mock."""
        raise NotImplementedError

    def bin_edges(self, k_max: float, nyquist: float) -> list[np.ndarray]:
        """Those of each of its spectra, in h/Mpc."""
        return [k_max * np.array(self.edges)] if self.edges else []

    def nuisance(self, block: Block) -> Mapping[str, Nuisance]:
        """Its own parameters by name, which are marginalised. `block` is the data's."""
        return {}

    def replaces_below(self, k_max: float) -> float:
        """The wavenumber below which it holds all that the modes tell, so that other blocks are not used.

        Its error is then the cosmic variance of those few modes, which is left in the mocks.
        """
        return 0.0


def quadratic_fields(
    mesh: Mesh, modes: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The modes of δ², of the tidal K² and of the shift ∇·(ψδ), from δ smoothed by this radius."""
    smooth = product(modes, _gaussian(mesh, radius))
    potential = over_k2(mesh, [(1.0, smooth)])
    square = mesh.r2c(mesh.c2r(smooth) ** 2)
    tidal = 2 / 3 * square - 2 * second_order_source(mesh, potential)[0]
    flows = zip(
        mesh.c2r_derivatives(potential, GRADIENT), mesh.c2r_derivatives(smooth, GRADIENT), strict=True
    )
    # With δ² added, the shift is the divergence of ψδ, and has little in common with the other two.
    shift = square - mesh.r2c(np.sum([psi * slope for psi, slope in flows], axis=0))
    return square, tidal, shift


def _gaussian(mesh: Mesh, radius: float) -> np.ndarray:
    return radial(mesh, lambda k: np.exp(-((k * radius) ** 2) / 2))
