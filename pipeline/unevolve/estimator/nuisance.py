"""Marginalises the tracer model: the parameters λ of `parameters.fit`.

The data's summaries T respond to the bandpowers as well as to λ. What is left once the scores S have
accounted for that, u = T − B H⁻¹ S, responds to λ alone. It and the priors give the last step in λ. The
step's effect is taken off the scores, and its uncertainty is added to their covariance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unevolve.config import Config
from unevolve.config.parameters import kind_of
from unevolve.estimator.linear import Estimator
from unevolve.estimator.moments import Moments
from unevolve.estimator.windows import balanced_inverse

Metas = Sequence[Mapping[str, Any]]

#: With the amplitude free, the linear bias still bends the spectrum. It may be off by this share.
_BIAS_RANGE = 0.1
#: No summary is modelled better than this. They are logarithms and ratios.
_MODEL_ERROR = 0.005
#: Halos whose bias differs from the data's by more than this share are not like the data.
LIKE_THE_DATA = 0.2


@dataclass(frozen=True, eq=False)
class TracerFit:
    #: The corrected scores are `by_score` S + `by_summary` T + `offset`.
    by_score: np.ndarray
    by_summary: np.ndarray
    offset: np.ndarray
    #: Of the corrected scores.
    moments: Moments
    #: The data's last step in λ, and its covariance.
    step: np.ndarray
    covariance: np.ndarray
    #: Of the data's u, and how many values that has.
    chi2: float
    summaries: int
    #: With halo mocks: their bias over the data's, and what they add to b that no λ does.
    halo_bias: float | None = None
    halo_shift: np.ndarray | None = None

    def correction(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ("by_score", "by_summary", "offset")}


def corrected_scores(correction: Mapping[str, Any] | None, meta: Mapping[str, Any]) -> np.ndarray:
    scores = np.array(meta["scores"], float)
    if correction is None:
        return scores
    shift = np.dot(correction["by_summary"], meta["summaries"]) + correction["offset"]
    return np.dot(correction["by_score"], scores) + shift


def amplitude_weights(bandpowers: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The best linear estimate of A in power = A × `bandpowers`."""
    weights = balanced_inverse(covariance) @ bandpowers
    return weights / (weights @ bandpowers)


def fit_tracer_model(
    config: Config,
    values: Mapping[str, float],
    plain: Estimator,
    data: Mapping[str, Any],
    mocks: Metas,
    rows: Metas,
    halos: Metas = (),
) -> TracerFit:
    """`plain` is the deconvolved estimator at the fitted `values`. `rows` has those of λ too."""
    names, layout, moments = config.parameters.fit, plain.layout, plain.moments
    of_scores, of_summaries = (
        _slopes(rows, layout.size + len(names), key) for key in ("change", "summaries")
    )
    explained = of_summaries[:, : layout.size] @ plain.weights
    effect = of_scores[:, layout.size :]
    slopes = of_summaries[:, layout.size :] - explained @ effect

    def rest(metas: Metas) -> np.ndarray:
        return np.array([meta["summaries"] - explained @ meta["scores"] for meta in metas])

    bins, linear = slice(layout.bins), np.array([kind_of(name) == "bias" for name in names])
    amplitude = amplitude_weights(layout.bandpowers[bins], plain.covariance[bins, bins]) @ plain.weights[bins]
    fitted = np.array([values[name] for name in names])
    centre, width = np.transpose([config.prior(name) for name in names])
    centre = (centre - fitted) * (not config.user_mocks)
    expected, count = rest(mocks).mean(0), len(mocks)

    # How far the linear bias must move, for each unit of each score, to put the power at the fiducial's
    # level.
    levelling = np.zeros((len(names), layout.size))
    if linear.any():
        levelling = np.outer(linear * fitted, amplitude) / (amplitude @ effect @ (linear * fitted))

    halo_bias = shift = None
    if halos:
        cosmic = np.mean([halo["realised"] for halo in halos], 0) - layout.bandpowers
        bias = np.mean([halo["scores"] for halo in halos], 0) - plain.response[:, : layout.bands] @ cosmic
        excess = (levelling @ (bias - data["scores"]))[linear] / fitted[linear]
        halo_bias = float(np.sqrt(max(1 + 2 * excess.mean(), 0)))
        if abs(halo_bias - 1) < LIKE_THE_DATA:
            shift, change = bias - moments.bias, rest(halos).mean(0) - expected
            expected, count, centre = expected + change, len(halos), 0 * centre
            moments = Moments(bias, moments.scatter, moments.monte_carlo * len(mocks) / count)

    levelling *= config.amplitude_is_free
    direct = effect @ levelling
    if config.amplitude_is_free:
        centre, width = np.where(linear, 0, centre), np.where(linear, _BIAS_RANGE * fitted, width)
        flat = plain.response[:, : layout.bands] @ layout.bandpowers
        effect = effect - np.outer(flat, amplitude @ effect)
    prior = np.diag(width**2)
    precision = balanced_inverse(slopes @ prior @ slopes.T + _covariance(rest(mocks)) * (1 + 1 / count))
    gain = prior @ slopes.T @ precision
    covariance, expected = prior - gain @ slopes @ prior, expected + slopes @ centre
    levelled = direct - effect @ gain @ slopes @ levelling
    level = levelling @ (data["scores"] - moments.bias)
    surprise = rest([data])[0] - expected - slopes @ level
    return TracerFit(
        by_score=np.eye(layout.size) - levelled + effect @ gain @ explained,
        by_summary=-effect @ gain,
        offset=effect @ (gain @ expected - centre) + levelled @ moments.bias,
        moments=Moments(moments.bias, moments.scatter + effect @ covariance @ effect.T, moments.monte_carlo),
        step=centre + level + gain @ surprise,
        covariance=covariance,
        chi2=float(surprise @ precision @ surprise),
        summaries=len(surprise),
        halo_bias=halo_bias,
        halo_shift=None if shift is None else shift - levelled @ shift - effect @ gain @ change,
    )


def _slopes(rows: Metas, columns: int, key: str) -> np.ndarray:
    change, injected = np.zeros((len(rows[0][key]), columns)), np.zeros(columns)
    for row in rows:
        change[:, row["column"]] += row[key]
        injected[row["column"]] += row["injected"]
    return change / injected


def _covariance(samples: np.ndarray) -> np.ndarray:
    """Drawn toward its diagonal, since there are about as many summaries as mocks."""
    sample, share = np.cov(samples, rowvar=False), 1 / (1 + 2 * (len(samples) - 1) / samples.shape[1])
    return (1 - share) * sample + np.diag(share * np.diag(sample) + _MODEL_ERROR**2)
