"""The result of a run for the BAO, from the multipoles of the data and of pairs of mocks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from unevolve.bao.bins import Range
from unevolve.bao.result import TemplateFit
from unevolve.bao.sample_covariance import SampleCovariance
from unevolve.bao.template import AMPLITUDE_WIDTH, Response, Wiggles, fit_response
from unevolve.bao.window import ELLS, Window
from unevolve.config.bao import METHODS
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.summary.dilation import dilation_of
from unevolve.results.distances import Bao, Method
from unevolve.results.findings import Finding, note, warning
from unevolve.results.run import Result
from unevolve.shifts.standard import DESI_RADIUS

#: The named statistics of one fit.
Blocks = Mapping[str, Sequence[float]]
#: The chance that each check warns of a sound run.
_FALSE_ALARM = 1e-3
#: In h/Mpc: below this, the sign of the galaxies' quadrupole is that of Kaiser's effect.
_LINEAR_K = 0.1
#: P₂/P₀ beyond which a distortion is not put down to a dilation. Galaxies have about 0.4.
_DISTORTED = 0.15
#: In h/Mpc: on a mesh that ends below this, the smooth power has too few terms to follow the MAP's.
_COARSE_K = 0.25


@dataclass(frozen=True)
class Ruler:
    """What turns dilations into distances: the fiducial D_H/r_d and D_M/r_d, and the template's r_d."""

    distances: np.ndarray
    redshift: float
    sound_horizon: float


def responses(
    window: Window, mocks: Sequence[Blocks], wiggles: Wiggles, fitted: Range
) -> dict[str, Response]:
    """Each method's, from mocks whose `wiggles` are added and subtracted in turn."""

    def mean(name: str, first: int) -> np.ndarray:
        return np.mean([blocks[name] for blocks in mocks[first::2]], axis=0).reshape(len(ELLS), -1)

    return {
        method: fit_response(window, mean(name, 0), mean(name, 1), wiggles, fitted)
        for method, name in METHODS.items()
    }


def template_fits(
    window: Window,
    data: Blocks,
    kept: Mapping[str, Response],
    wiggles: Wiggles,
    fitted: Range,
    samples: Mapping[str, SampleCovariance] | None = None,
) -> dict[str, TemplateFit]:
    """That of each method whose response is given. Those without `samples` have a Gaussian covariance."""
    samples = samples or {}
    return {
        method: TemplateFit(
            window,
            np.reshape(data[METHODS[method]], (len(ELLS), -1)),
            own,
            wiggles,
            fitted,
            samples.get(method),
        )
        for method, own in kept.items()
    }


def with_fits(
    result: Result, fits: Mapping[str, TemplateFit], smooth: PowerSpectrum, ruler: Ruler, radius: float
) -> Result:
    """`smooth` is the linear power without wiggles, and `radius` the tuned standard reconstruction's."""
    labels = {
        "field": "the field-level fit",
        "standard": f"standard, {DESI_RADIUS:g} Mpc/h",
        "standard_tuned": f"standard, {radius:g} Mpc/h",
        "before": "no reconstruction",
    }
    methods = {
        name: Method(
            label=labels[name],
            bao=fit.bao(smooth),
            dilation=dilation_of(fit.posterior, ruler.distances, ruler.redshift, ruler.sound_horizon),
            multipoles=fit.multipoles(matrices=name == "field"),
        )
        for name, fit in fits.items()
    }
    own = methods.pop("field")
    distorted = result.provenance.config["model"]["redshift_space"]
    findings = [
        *bao_doubts(own.bao),
        *_distortion(fits["before"], distorted),
        *_of_covariance(fits),
        *_of_mesh(fits["field"].window),
        *result.findings,
    ]
    return result.replace(
        bao=own.bao, dilation=own.dilation, multipoles=own.multipoles, methods=methods, findings=findings
    )


def bao_doubts(bao: Bao) -> Iterator[Finding]:
    if not bao.detected:
        yield warning(
            "bao_not_detected",
            "The BAO are not detected: they are seen at only {significance:.1f}σ. The dilations and "
            "distances may follow noise, or the prior of 0.8 to 1.2.",
            significance=bao.significance,
        )
    elif abs(bao.amplitude.value - 1) > 3 * np.hypot(bao.amplitude.error, AMPLITUDE_WIDTH):
        yield warning(
            "bao_amplitude",
            "The BAO are {amplitude:.2f} times as strong as in the mocks, which set the errors: check "
            "cosmology.redshift, cosmology.omega_b and bao.template.",
            amplitude=bao.amplitude.value,
        )
    if bao.detected and np.abs(bao.alpha.interval_68 - 1).max() > 0.18:
        yield warning(
            "bao_at_limit",
            "α is near the end of its prior, 0.8 to 1.2: check the units of the positions, and [cosmology].",
        )
    if chdtrc(bao.degrees_of_freedom, bao.chi2) < _FALSE_ALARM:
        yield warning(
            "bao_chi2",
            "The BAO fit leaves χ² = {chi2:.0f} for {freedom} degrees of freedom, so its errors may be too "
            "small: check the randoms and the weights, or narrow bao.k_min and bao.k_max.",
            chi2=bao.chi2,
            freedom=bao.degrees_of_freedom,
        )


def _of_mesh(window: Window) -> Iterator[Finding]:
    if window.edges[-1] < _COARSE_K:
        yield warning(
            "bao_coarse_mesh",
            "The mesh ends at k = {k:.2f} h/Mpc. Over so few wiggles the broadband cannot be told from the "
            "BAO, and α may be biased by several per cent: raise box.mesh until its cells are under 8 Mpc/h.",
            k=float(window.edges[-1]),
        )


def _of_covariance(fits: Mapping[str, TemplateFit]) -> Iterator[Finding]:
    if not (sample := fits["field"].sample):
        return
    others = "" if all(fit.sample for fit in fits.values()) else " The other methods keep the Gaussian one."
    yield note(
        "suite_covariance",
        "The covariance is that of {count} catalogues, with the Hartlap and Percival corrections. Its noise "
        "widens the errors by {widening:.0%}." + others,
        count=sample.count,
        widening=fits["field"].template.inflation ** 0.5 - 1,
    )


def _distortion(galaxies: TemplateFit, expected: bool) -> Iterator[Finding]:
    """A box's file seldom says whether it is in redshift space, or along which axis."""
    window = galaxies.window
    modes = window.modes * (window.k > galaxies.fitted.k_min) * (window.k < _LINEAR_K)
    if not modes.any():
        return
    ratio = np.average(galaxies.power[1] / galaxies.template.level, weights=modes)
    error = np.sqrt(10 / (modes.sum() * window.filling))
    if (ratio + 3 * error < _DISTORTED) if expected else (abs(ratio) - 3 * error > _DISTORTED / 2):
        yield warning(
            "bao_distortion",
            "The galaxies' P₂/P₀ on large scales is {ratio:.2f} ± {error:.2f}, which does not fit the "
            "config: check model.redshift_space and model.line_of_sight.",
            secret={"ratio": float(ratio)},
            error=float(error),
        )
