"""Pulls, bias, slope and scatter of BAO fits to catalogues whose dilations are known.

A quoted α is a posterior mean, which a weak detection draws toward 1. So the bias, the slope and the scatter
are also given for an estimator that is linear in the power: one Newton step from the true dilations,

    δα = −⟨H⟩⁻¹ g,

with g the gradient of a catalogue's χ² there, and ⟨H⟩ the Hessian's mean over the catalogues. Its mean is the
best fit to all of them together. Every ± is from a jackknife over the N-body boxes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import RectBivariateSpline

from common import print_table
from unevolve.cosmology.model import Cosmology

NAMES = {"alpha_parallel": "α∥", "alpha_perpendicular": "α⊥", "alpha": "α", "alpha_ap": "α_AP"}
#: From the logarithms of α∥ and α⊥ to those of `NAMES`.
POWERS = np.array([[1, 0], [0, 1], [1 / 3, 2 / 3], [1, -1]])
#: In (Mpc/h)²: about how fast a reconstructed field's r² falls with k², across and along the line of sight.
_DAMPING = 20.0, 35.0


def cosmic_variance(
    linear: np.ndarray, size: float, cosmology: Cosmology, redshift: float, axis: int, window: np.ndarray
) -> np.ndarray:
    """Control variates: the linear field's own gradients of χ² by α∥ and α⊥, up to a factor.

    They are Σ_k r⁴ {μ², 1 − μ²} (∂ ln O / ∂ ln k) (|δ_W|² / ⟨|δ_W|²⟩ − 1), with δ_W the field times `window`.
    Their mean over boxes is zero whatever the weights, so subtracting any multiple of them adds no bias.
    """
    waves = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(len(linear), size / len(linear))] * 3, indexing="ij")
    k = np.maximum(np.linalg.norm(waves, axis=0), 1e-4)
    mu2 = (waves[axis] / k) ** 2
    power = cosmology.power(redshift)
    correlation = np.fft.ifftn(power(k)) * np.fft.ifftn(np.abs(np.fft.fftn(window)) ** 2)
    expected = np.fft.fftn(correlation).real * linear.size / size**3
    excess = np.abs(np.fft.fftn(window * linear)) ** 2 / expected - 1
    nodes = np.linspace(0.02, 0.31, 600)
    slope = np.gradient(np.log(power(nodes) / cosmology.no_wiggle(power)(nodes)), np.log(nodes))
    terms = np.interp(k, nodes, slope, 0, 0) * np.exp(-(k**2) * np.interp(mu2, [0, 1], _DAMPING)) * excess
    return np.array([np.sum(terms * mu2), np.sum(terms * (1 - mu2))])


class Fits(NamedTuple):
    """One method's, with a row for each catalogue. The columns of the first four are `NAMES`."""

    true: np.ndarray
    value: np.ndarray
    error: np.ndarray
    #: The Fisher errors, which do not depend on how strong this catalogue's wiggles happen to be.
    expected: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    detected: np.ndarray
    controls: np.ndarray
    box: np.ndarray
    #: The pull of `bao.alpha`, which holds α_AP at 1; and χ² over its degrees of freedom.
    isotropic_pull: np.ndarray
    reduced_chi2: np.ndarray
    amplitude: np.ndarray

    @classmethod
    def of(cls, records: Sequence[Mapping[str, Any]], method: str) -> "Fits":
        return cls(*map(np.array, zip(*(_row(record, method) for record in records), strict=True)))

    def at(self, rows: np.ndarray) -> "Fits":
        return Fits(*(column[rows] for column in self))

    @property
    def pulls(self) -> np.ndarray:
        return (self.value - self.true) / self.error

    @property
    def steps(self) -> np.ndarray:
        """The linear estimator's error in each ln α."""
        return -np.linalg.solve(self.hessian.mean(0), self.gradient.T).T @ POWERS.T

    @property
    def curvature_errors(self) -> np.ndarray:
        """The errors that the mean Hessian implies. No prior on the dilations enters them."""
        return np.sqrt(2 * np.diag(POWERS @ np.linalg.inv(self.hessian.mean(0)) @ POWERS.T))

    def controlled(self, errors: np.ndarray) -> np.ndarray:
        """Less the part that the box's own linear field explains, by least squares."""
        centred = self.controls - self.controls.mean(0)
        return errors - self.controls @ np.linalg.lstsq(centred, errors)[0]

    def slopes(self, errors: np.ndarray) -> np.ndarray:
        """Of each estimate against its true value."""
        true = np.log(self.true) - np.log(self.true).mean(0)
        return 1 + np.sum(true * self.controlled(errors), 0) / np.sum(true**2, 0)


def _row(record: Mapping[str, Any], method: str) -> tuple[Any, ...]:
    bao, dilation = record["methods"][method]["bao"], record["methods"][method]["dilation"]
    true = np.exp(POWERS @ np.log(record["true"]))
    quoted = [dilation[name] for name in NAMES]
    surface = bao["surface"]
    chi2 = RectBivariateSpline(np.log(surface["alpha"]), np.log(surface["alpha_ap"]), surface["chi2"])

    def derivative(by_alpha: int, by_ap: int) -> float:
        return float(chi2.ev(*np.log(true[2:]), dx=by_alpha, dy=by_ap))

    gradient = np.array([derivative(1, 0), derivative(0, 1)])
    hessian = np.array([[derivative(2, 0), derivative(1, 1)], [derivative(1, 1), derivative(0, 2)]])
    return (
        true,
        [each["value"] for each in quoted],
        [each["error"] for each in quoted],
        [bao["expected"][name] for name in NAMES],
        gradient @ POWERS[2:],
        POWERS[2:].T @ hessian @ POWERS[2:],
        bao["detected"],
        record["controls"],
        record["box"],
        (bao["alpha"]["value"] - true[2]) / bao["alpha"]["error"],
        bao["chi2"] / bao["degrees_of_freedom"],
        bao["amplitude"]["value"],
    )


def rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(values**2, 0))


def jackknife(statistic: Callable[..., np.ndarray], *methods: Fits, form: str) -> list[str]:
    boxes = methods[0].box
    left = [statistic(*(fits.at(boxes != box) for fits in methods)) for box in np.unique(boxes)]
    errors = np.std(left, 0) * np.sqrt(len(left) - 1)
    return [f"{v:{form}} ± {e:{form.lstrip('+')}}" for v, e in zip(statistic(*methods), errors, strict=True)]


#: Each row's statistic and format.
_ALONE: dict[str, tuple[Callable[[Fits], np.ndarray], str]] = {
    "pull rms": (lambda fits: rms(fits.pulls), ".2f"),
    "pull rms where the BAO are detected": (lambda fits: rms(fits.pulls[fits.detected]), ".2f"),
    "pull rms, linear estimator": (lambda fits: rms(fits.steps) / fits.curvature_errors, ".2f"),
    "mean pull": (lambda fits: fits.pulls.mean(0), "+.2f"),
    "within 1σ": (lambda fits: np.mean(np.abs(fits.pulls) < 1, 0), ".0%"),
    "slope, quoted values": (lambda fits: fits.slopes(np.log(fits.value / fits.true)), ".2f"),
    "slope, linear estimator": (lambda fits: fits.slopes(fits.steps), ".2f"),
    "bias, quoted values": (lambda fits: fits.controlled(fits.value / fits.true - 1).mean(0), "+.2%"),
    "bias, linear estimator": (lambda fits: fits.controlled(fits.steps).mean(0), "+.2%"),
    "the same with its cosmic variance": (lambda fits: fits.steps.mean(0), "+.2%"),
}
_SIZES: dict[str, Callable[[Fits], np.ndarray]] = {
    "quoted error, geometric mean": lambda fits: np.exp(np.log(fits.error).mean(0)),
    "Fisher error, geometric mean": lambda fits: np.exp(np.log(fits.expected).mean(0)),
    "rms miss of the quoted values": lambda fits: rms(fits.value - fits.true),
    "rms miss of the linear estimator": lambda fits: rms(fits.steps),
}


def report(records: Sequence[Mapping[str, Any]], ours: str, rivals: Sequence[str]) -> None:
    methods = {name: Fits.of(records, name) for name in (ours, *rivals)}
    for name, fits in methods.items():
        rows = [[row, *jackknife(statistic, fits, form=form)] for row, (statistic, form) in _ALONE.items()]
        rows += [[row, *jackknife(statistic, fits, form=".2%")] for row, statistic in _SIZES.items()]
        print_table([f"{name}: detected in {fits.detected.sum()} of {len(records)}", *NAMES.values()], rows)
        print(f"\nThe isotropic fit's pull rms is {rms(fits.isotropic_pull):.2f}.")
        print(f"The mean χ² per degree of freedom is {fits.reduced_chi2.mean():.2f}.")
        print(f"The wiggles' mean amplitude is {fits.amplitude.mean():.2f} of the mocks'.")

    def ratios(rival: Fits) -> Iterator[list[str]]:
        for row, size in _SIZES.items():
            yield [
                row,
                *jackknife(lambda a, b, size=size: size(a) / size(b), methods[ours], rival, form=".3f"),
            ]

    for name in rivals:
        print_table([f"{ours} over {name}", *NAMES.values()], ratios(methods[name]))


def paired(records: Sequence[Mapping[str, Any]], others: Sequence[Mapping[str, Any]], method: str) -> None:
    """Two analyses of the same catalogues. Their difference has little cosmic variance."""
    rows: dict[str, tuple[Callable[[Fits, Fits], np.ndarray], str]] = {
        "mean difference, linear estimator": (lambda a, b: (a.steps - b.steps).mean(0), "+.2%"),
        "mean difference, quoted values": (lambda a, b: (a.value - b.value).mean(0), "+.2%"),
        "rms difference over the error": (lambda a, b: rms((a.value - b.value) / b.error), ".2f"),
        "ratio of the quoted errors": (lambda a, b: np.exp(np.log(a.error / b.error).mean(0)), ".3f"),
    }
    pair = Fits.of(records, method), Fits.of(others, method)
    print_table(
        ["these against the others", *NAMES.values()],
        ([row, *jackknife(statistic, *pair, form=form)] for row, (statistic, form) in rows.items()),
    )


def agreement(records: Sequence[Mapping[str, Any]], result: Mapping[str, Any], rivals: Sequence[str]) -> None:
    """How many of the catalogues have methods that differ in α as much as those of `result` do.

    Differences are in units of the rival's Fisher error, so that surveys of other sizes can be compared.
    """

    def difference(methods: Mapping[str, Any], rival: str) -> float:
        ours, theirs = methods["field"]["bao"], methods[rival]["bao"]
        return (ours["alpha"]["value"] - theirs["alpha"]["value"]) / theirs["expected"]["alpha"]

    methods = {"field": result} | result["methods"]
    for rival in rivals:
        own, unit = difference(methods, rival), methods[rival]["bao"]["expected"]["alpha"]
        detected = [each["methods"] for each in records if each["methods"][rival]["bao"]["detected"]]
        others = np.array([difference(each, rival) for each in detected])
        print(
            f"\nα differs from {rival}'s by {own * unit:+.4f}, and the mocks expect "
            f"± {rms(others) * unit:.4f}. It differs more in {np.sum(np.abs(others) > abs(own))} of the "
            f"{len(others)} that detect the BAO."
        )
