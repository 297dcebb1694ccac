"""What a report is drawn from: plain values and small enough for one rank."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from unevolve.results.run import Result
from unevolve.results.trust import Binned
from unevolve.results.validation import Validation


@dataclass(frozen=True, eq=False)
class FieldPair:
    """A reconstructed field and, for simulated data, the true one. Spectra are at `Contents.k`."""

    image: np.ndarray
    power: np.ndarray
    true_image: np.ndarray | None = None
    true_power: np.ndarray | None = None
    cross_power: np.ndarray | None = None
    #: The true field with the reconstruction's loss of power.
    filtered_image: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Wedge:
    declination: float
    #: By title, as [distance, right ascension]; NaN where unobserved.
    images: Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class SkyView:
    #: The completeness as [Dec, RA], in cells of one size over the whole sky.
    completeness: np.ndarray
    #: The edges of the wedges' pixels: in degrees, without a jump at 360°, and in Mpc/h.
    right_ascension: np.ndarray
    distance: np.ndarray
    wedges: Sequence[Wedge]
    #: The number density in (h/Mpc)³ at each redshift: in the mocks, and in the data if there are some.
    redshift: np.ndarray
    expected_density: np.ndarray
    density: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Tracer:
    #: Empty if it is the only one.
    name: str
    #: Of the data. NaN where masked.
    image: np.ndarray
    power: np.ndarray
    noise_power: np.ndarray
    #: The model of the MAP, and the noiseless signal.
    model: FieldPair
    sky: SkyView | None = None


@dataclass(frozen=True, eq=False)
class Contents:
    result: Result
    validation: Validation | None
    #: `chi2` and `evaluations` at each iteration of the data's MAP.
    history: Mapping[str, Sequence[float]]
    #: The images' two axes, their lengths, and the thickness of the slab that they average, in Mpc/h.
    axes: tuple[str, str]
    extent: tuple[float, float]
    thickness: float
    #: The result's bins, continued to the Nyquist frequency.
    k: np.ndarray
    linear: FieldPair
    tracers: Sequence[Tracer]
    #: For simulated data: the bandpowers of the spectrum that they were drawn from.
    true_bandpowers: np.ndarray | None
    #: For figures of the BAO: `k`, and the cosmology's power `with` and `without` them.
    spectra: Mapping[str, np.ndarray]
    #: With samples: what they cost, and for each field images of their mean and standard deviation.
    samples: tuple[str, Mapping[str, tuple[np.ndarray, np.ndarray]]] | None = None

    @property
    def tested(self) -> Binned:
        """Whichever has the last word on `k_trusted` and `trust`."""
        return self.validation or self.result


@dataclass(frozen=True, eq=False)
class Slice:
    """A supergalactic plane through the observer. Images are NaN outside the box."""

    #: Its two axes, and the pixels' places along each in Mpc/h.
    axes: tuple[int, int]
    steps: np.ndarray
    density: np.ndarray
    #: In km/s: the velocity within the plane, and the error of a radial one.
    flow: np.ndarray
    error: np.ndarray
    observed: np.ndarray


@dataclass(frozen=True, eq=False)
class Shell:
    """Images are [b, l] in whole degrees, with l falling from 180°."""

    distance: float
    density: np.ndarray
    outflow: np.ndarray
    observed: np.ndarray


@dataclass(frozen=True, eq=False)
class LocalView:
    slices: Sequence[Slice]
    shells: Sequence[Shell]
    #: Known clusters within the survey: on supergalactic axes, and as l, b and distance.
    landmarks: Mapping[str, np.ndarray]
    on_sky: Mapping[str, tuple[float, float, float]]


@dataclass(frozen=True, eq=False)
class BoxSlices:
    """As in `Contents`."""

    axes: tuple[str, str]
    extent: tuple[float, float]
    thickness: float
    images: Mapping[str, np.ndarray]
    samples: tuple[str, Mapping[str, tuple[np.ndarray, np.ndarray]]]


@dataclass(frozen=True, eq=False)
class MapContents:
    result: Result
    headlines: Sequence[str]
    box: BoxSlices
    #: For a survey.
    local: LocalView | None
