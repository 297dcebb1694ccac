"""Cosmological parameters from the whole vector of statistics, with the tracer model marginalised.

The vector has the data's multipoles and skew spectra; and the MAP's scores E, skew spectra and
anisotropy. Mocks are drawn at a pivot θ_p, and θ̂ = θ_p + M (x − ⟨x⟩). A few passes bring the
pivot to the estimate, so nothing rests on x being linear over a long way.

The data measure b σ8, b₂ σ8² and so on, far better than σ8. The slope by σ8 is therefore taken with those
products held, and the solve is for u = λ (σ8 / σ8_p)ⁿ in the place of each such λ.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import chi2

from unevolve.config.cosmology import DILATIONS
from unevolve.config.parameters import describe
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.estimator.compression import Compressed, Samples, compressed
from unevolve.estimator.ensemble import Layout
from unevolve.estimator.fits import Fits
from unevolve.estimator.ladder import Rung
from unevolve.estimator.linear import Constraint
from unevolve.estimator.moments import MODEL_ERROR
from unevolve.estimator.settings import EstimatorSettings, Prior
from unevolve.estimator.transfer import Transfer

#: A pass may move the pivot by about this many derivative steps: 0.24 in σ8, and 0.06 in Ω_m.
_REACH = 3.0
#: And a parameter of the tracer model by this share of its prior's width, as their degeneracies are curved.
_NEAR = 0.3
#: The last pass needs some prior to choose its weights where the data are silent. This many steps is none.
_FLAT = 100.0
#: The chance that a good fit is called bad.
_FALSE_ALARM = 1e-3
#: An error above this share of a value puts zero within 3σ, where nothing is linear in the parameter.
_LINEAR = 1 / 3
#: The shares of k_max at which the statistics are cut, to show how the result depends on the small scales.
_CUTS = 0.55, 0.7, 0.8


def vector_of(record: Mapping[str, Any], first: str = "scores") -> np.ndarray:
    """All the statistics of a fit; or of a row, whose `first` are its "change"."""
    return np.concatenate([record.get(name, []) for name in (first, "spectra", "field")])


@dataclass(frozen=True)
class Point:
    """The cosmology of the config with some parameters changed, at the data's redshift."""

    settings: EstimatorSettings
    values: Mapping[str, float]

    @property
    def cosmology(self) -> Cosmology:
        start = self.settings.cosmology
        return replace(start, **{name: self.values[name] for name in vars(start) if name in self.values})

    def __getitem__(self, name: str) -> float:
        if name == "growth_rate" and name not in self.values:
            return self.cosmology.growth_rate(1 / (1 + self.settings.redshift))
        value = self.values.get(name, describe(name).default)
        return getattr(self.cosmology, name) if value is None else value

    def shifted(self, name: str, step: float) -> "Point":
        return Point(self.settings, {**self.values, name: self[name] + step})

    def power(self) -> PowerSpectrum:
        return self.cosmology.power(self.settings.redshift)

    def f_sigma8(self) -> float:
        return self["growth_rate"] * self["sigma8"] * self.cosmology.growth(1 / (1 + self.settings.redshift))

    def transverse_distance(self) -> float:
        """D_M / r_d."""
        distance = float(self.cosmology.comoving_distance(self.settings.redshift))
        return self["alpha_perpendicular"] * distance / self.cosmology.sound_horizon

    def radial_distance(self) -> float:
        """D_H / r_d."""
        distance = self.cosmology.hubble_distance(self.settings.redshift)
        return self["alpha_parallel"] * distance / self.cosmology.sound_horizon


#: What is given beside the free parameters; and for a survey whose dilations are free too.
Derived = Mapping[str, Callable[[Point], float]]
_GROWTH: Derived = {"f_sigma8": Point.f_sigma8}
_DISTANCES: Derived = {
    "DM_over_rd": Point.transverse_distance,
    "DH_over_rd": Point.radial_distance,
    **_GROWTH,
}


def samples_of(
    settings: EstimatorSettings, fits: Fits, layout: Layout, ladder: Mapping[str, Rung]
) -> Samples:
    """What the mocks of both boxes have measured, carried to the data's.

    Args:
        layout: Has the bandpowers of the fit's prior.
        ladder: Finer mocks' corrections, in the data's box.
    """
    bins, bands, small = fits.ensemble[0]["bins"], layout.bands, np.array(list(map(vector_of, fits.ensemble)))
    count, data = len(bins["k"]), vector_of(fits.data)
    if small.shape[1] - count != len(data) - bands:
        raise InputError(
            "the calibration box lacks the longest waves of the statistics: raise calibration.size"
        )
    transfer = Transfer(replace(layout, summaries=len(data) - bands), bins, settings.volume_ratio)

    def slopes(column: int) -> np.ndarray:
        return np.array(
            [vector_of(row, "change") / row["injected"] for row in fits.rows if row["column"] == column]
        )

    by_band = np.transpose([slopes(column).mean(0) for column in range(count)])
    full_by_band, ensemble = transfer.response(by_band), np.array(fits.mocks[0]["ensemble"])
    residuals = small - np.array([fit["realised"] for fit in fits.ensemble]) @ by_band.T
    residuals -= residuals.mean(0)
    known = (full_by_band * 2 * ensemble**2 / layout.modes) @ full_by_band.T + transfer.split(
        residuals.var(0)
    )
    mean = np.mean([vector_of(fit) - full_by_band @ (fit["realised"] - ensemble) for fit in fits.mocks], 0)
    if layout.fitted:
        floor = np.where(np.arange(len(data)) < bands, MODEL_ERROR * mean, MODEL_ERROR)
        # The tracer model does not hold above the last bin.
        floor[layout.bins : bands] = mean[layout.bins : bands]
        known += np.diag(floor**2)
    for rung in ladder.values():
        mean, known = mean + rung.shift, known + rung.scatter + rung.doubt

    point, names = Point(settings, fits.values), (*layout.fitted, *settings.free, *DILATIONS)
    names = names[: max(row["column"] for row in fits.rows) + 1 - count]
    columns = [slopes(count + i) @ transfer.matrix.T for i in range(len(names))]
    for i, name in enumerate(settings.free if fits.small else (), len(layout.fitted)):
        # The small box has few of the longest waves, so its bandpowers do not change quite as the data's do.
        own = [np.divide(row["ensemble"], row["injected"]) for row in fits.rows if row["column"] == count + i]
        relative = transfer.spread(np.mean(own, 0) / fits.ensemble[0]["ensemble"])
        missing = _log_slope(point, name, fits.data["bins"]["quadrature"]) - relative[: layout.bins]
        columns[i] = columns[i] + full_by_band[:, : layout.bins] @ (missing * ensemble[: layout.bins])
    fiducial = np.array([point[name] for name in names])
    return Samples(names, fiducial, mean, residuals @ transfer.shrinking.T, known, columns, len(fits.mocks))


def _log_slope(point: Point, name: str, quadrature: Mapping[str, Any]) -> np.ndarray:
    """d ln Θ / dθ of each bin."""
    step, k = describe(name).step, np.array(quadrature["k"])
    up, here, down = (
        np.sum(point.shifted(name, s).power()(k) * quadrature["weight"], 1) for s in (step, 0, -step)
    )
    return (up - down) / (2 * step * here)


def solved(settings: EstimatorSettings, samples: Samples, data: np.ndarray, last: bool = True) -> Compressed:
    """The estimator of the scaled parameters. All but the `last` are held back from too long a step."""
    values, reach = dict(zip(samples.parameters, samples.fiducial, strict=True)), _FLAT if last else _REACH
    near = [Prior(name, values[name], reach * describe(name).step) for name in settings.free]
    near += [Prior(p.name, values[p.name], _NEAR * p.deviation) for p in settings.fitted if not last]
    priors = []
    for prior in (*settings.fitted, *settings.free_priors, *near):
        # λ = u (σ8_p / σ8)ⁿ, to first order.
        lean = (
            describe(prior.name).order * values[prior.name] if "sigma8" in values and prior not in near else 0
        )
        terms = {"sigma8": -lean / values["sigma8"], prior.name: 1.0} if lean else {prior.name: 1.0}
        priors.append(Constraint(terms, prior.mean - lean, prior.deviation))
    return compressed(samples, priors, data)


def physical(samples: Samples, scaled: np.ndarray) -> dict[str, float]:
    """The parameters themselves, from an estimate of the scaled ones."""
    found, pivot = (
        dict(zip(samples.parameters, each.tolist(), strict=True)) for each in (scaled, samples.fiducial)
    )
    ratio = describe("sigma8").inside(found["sigma8"]) / pivot["sigma8"] if "sigma8" in found else 1
    return {name: value / ratio ** describe(name).order for name, value in found.items()}


def following(settings: EstimatorSettings, fits: Fits, layout: Layout, ladder: Mapping[str, Rung]) -> Point:
    """The next pivot."""
    samples, data = samples_of(settings, fits, layout, ladder), vector_of(fits.data)
    values = physical(samples, solved(settings, samples, data, last=False)(data))
    return Point(settings, {name: describe(name).inside(value) for name, value in values.items()})


def estimates(
    settings: EstimatorSettings, samples: Samples, data: np.ndarray, derived: Derived = _GROWTH
) -> dict[str, Any]:
    """The values, errors and covariance of the free and the `derived` parameters, and the goodness of fit.

    Where χ² exceeds its degrees of freedom, the covariance is raised by their ratio.
    """
    fit, names = solved(settings, samples, data), samples.parameters
    scaled, inflation = fit(data), max(fit.chi2 / max(fit.freedom, 1), 1)

    def shown(vector: np.ndarray) -> np.ndarray:
        values = physical(samples, vector)
        inside = Point(settings, {name: describe(name).inside(values[name]) for name in settings.free})
        own = (values[name] for name in (*settings.free, *names[: -len(settings.free)]))
        return np.array([*own, *(of(inside) for of in derived.values())])

    steps = np.diag([describe(name).step / 100 for name in names])
    jacobian = np.transpose(
        [(shown(scaled + step) - shown(scaled - step)) / (2 * step.sum()) for step in steps]
    )
    root, values = jacobian @ fit.estimator.root * np.sqrt(inflation), shown(scaled)
    labels, own = (
        [*settings.free, *names[: -len(settings.free)], *derived],
        [*range(len(settings.free)), *range(-len(derived), 0)],
    )
    entries = {
        name: {"value": v, "error": e}
        for name, v, e in zip(labels, values, np.linalg.norm(root, axis=1), strict=True)
    }
    # The priors' columns of the root follow the statistics', in the order of `solved`.
    shares = root[own][:, fit.estimator.used :] ** 2 / np.sum(root[own] ** 2, 1)[:, None]
    return {
        "names": [labels[i] for i in own],
        "parameters": {labels[i]: entries[labels[i]] for i in own},
        "covariance": root[own] @ root[own].T,
        "tracer_model": {name: entries[name] for name in names[: -len(settings.free)]},
        "prior_shares": {
            labels[i]: {prior.name: share for prior, share in zip(settings.fitted, row, strict=False)}
            for i, row in zip(own, shares, strict=True)
        },
        "chi2": fit.chi2,
        "degrees_of_freedom": fit.freedom,
        "inflation": np.sqrt(inflation),
        "pivot": dict(zip(names, samples.fiducial, strict=True)),
        # To first order about the pivot, for `validate`.
        "weights": (jacobian @ fit.estimator.weights @ fit.matrix)[own],
        "statistics": data,
    }


def described(
    settings: EstimatorSettings, fits: Fits, layout: Layout, ladder: Mapping[str, Rung]
) -> dict[str, Any]:
    """The key `cosmology` of result.json: the estimates, and what fewer of the statistics would give."""
    dilated, data = samples_of(settings, fits, layout, ladder), vector_of(fits.data)
    samples = dilated.holding(DILATIONS)
    place, field = np.arange(len(data)), len(fits.data.get("field", []))

    def of_some(kept: np.ndarray) -> dict[str, Any]:
        found = estimates(settings, samples.only(kept), data[kept])
        return {name: found[name] for name in ("parameters", "covariance", "chi2", "degrees_of_freedom")}

    standard = (place >= layout.bands) & (place < len(data) - field)
    edges = fits.data["bins"]["edges"]
    reach = np.array([*edges[1:], np.inf][: layout.bands] + fits.data.get("reach", []))
    cuts = {k: reach < 1.001 * k for k in edges[-1] * np.array(_CUTS)}
    return estimates(settings, samples, data) | {
        "standard": of_some(standard) if field else None,
        "distances": _distances(settings, dilated, data) if settings.survey else None,
        "by_k_max": [
            {"k_max": k} | of_some(kept) for k, kept in cuts.items() if kept.sum() > len(samples.parameters)
        ],
    }


def _distances(settings: EstimatorSettings, samples: Samples, data: np.ndarray) -> dict[str, Any]:
    """D_M/r_d, D_H/r_d and fσ8 without the model's relation of distance to redshift."""
    found = estimates(replace(settings, free=(*settings.free, *DILATIONS)), samples, data, _DISTANCES)
    last = slice(-len(_DISTANCES), None)
    return {
        "redshift": settings.redshift,
        "names": found["names"][last],
        "parameters": {name: found["parameters"][name] for name in (*_DISTANCES, *DILATIONS)},
        "covariance": found["covariance"][last, last],
        "weights": found["weights"][last],
        "chi2": found["chi2"],
        "degrees_of_freedom": found["degrees_of_freedom"],
    }


def warnings(found: Mapping[str, Any], free: Sequence[str]) -> list[str]:
    said = []
    if chi2.sf(found["chi2"], max(found["degrees_of_freedom"], 1)) < _FALSE_ALARM:
        said.append(
            f"The cosmology and the tracer model leave χ² = {found['chi2']:.0f} for "
            f"{found['degrees_of_freedom']} degrees of freedom. The errors are widened "
            f"{found['inflation']:.1f} times for that, but a bias may be left: lower bins.k_max, and check "
            "the fixed parameters of [cosmology]."
        )
    for name in free:
        own, step = found["parameters"][name], found["parameters"][name]["value"] - found["pivot"][name]
        if describe(name).low > 0 and own["error"] > _LINEAR * abs(own["value"]):
            said.append(
                f"The data hardly measure {name}. Its error of {own['error']:.2g} is too wide for the linear "
                f"approximation that gave it: give priors.{name}, or take it out of cosmology.free."
            )
        elif abs(step) > max(2 * own["error"], 2 * describe(name).step):
            said.append(
                f"The last pass still moved {name} by {step:+.3g}: set it to {own['value']:.3g} under "
                "[cosmology], and run again."
            )
    return said
