"""The estimate of the cosmology from synthetic ensembles that are exactly linear, whose answer is known."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from unevolve.config import config_from_dict
from unevolve.config.parameters import DILATIONS, describe
from unevolve.estimator.cosmology.estimates import headline
from unevolve.estimator.cosmology.fit import cosmology_ensemble, fit_cosmology, following
from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.fits import Fits
from unevolve.estimator.settings import EstimatorSettings, Prior

SIZES = {"scores": 3, "monopole": 5, "odd": 4}
COUNT, POWER, MODES = sum(SIZES.values()), np.array([9.0, 4, 2]), np.array([300.0, 2000, 6000])
START = {"stochasticity": 1.0, "omega_m": 0.3075, "w0": -1.0, **dict.fromkeys(DILATIONS, 1.0)}
TRUTH = dict(zip(START, [1.3, 0.28, -0.85, 1.04, 0.98], strict=True))
NOISE = 0.05
_RNG = np.random.default_rng(0)
OFFSET, BY_BAND = _RNG.uniform(1, 2, COUNT), _RNG.standard_normal((COUNT, 3)) * 0.3 / POWER
RESPONSE = 0.2 * _RNG.standard_normal((COUNT, len(START))) / [describe(name).step for name in START]
RESPONSE[:, 0] /= 100  # so that its prior matters


def record(x, first="scores"):
    scores, monopole, odd = np.split(x, [3, 8])
    return {first: scores, "blocks": {"monopole": monopole, "odd": odd}}


def statistics(values, realised=POWER):
    return OFFSET + BY_BAND @ (realised - POWER) + RESPONSE @ [values[name] - START[name] for name in START]


def draw(rng, values, offset=0.0):
    realised = POWER * (1 + np.sqrt(2 / MODES) * rng.standard_normal(3))
    x = statistics(values, realised) + NOISE * rng.standard_normal(COUNT) + offset
    return record(x) | {"realised": realised, "ensemble": POWER, "values": values}


def world(names=tuple(SIZES), mocks=400, **declared):
    """The settings and the ensemble. `declared` is what the block "odd" says of itself."""
    settings = replace(
        EstimatorSettings.of(config_from_dict({"box": {"size": 100.0, "mesh": 8}})),
        fitted=(Prior("stochasticity", 1.0, 0.5),),
        free=("omega_m", "w0"),
        statistics=names,
    )
    plain = {"reads_map": False, "needs_hod": False, "replaces_below": 0.0, "nuisance": {}}
    labels = {
        "monopole": plain | {"k": [0.01, 0.05, 0.1, 0.15, 0.2]},
        "odd": plain | {"k": [0.2] * 4} | declared,
    }
    bins = {"edges": [0, 0.05, 0.1, 0.2], "k": [0.03, 0.08, 0.16], "modes": MODES, "fiducial": POWER}
    bins |= {"catch_all": False, "observed_fraction": 1.0}
    data = record(OFFSET) | {"bins": bins, "parameters": [], "values": [], "labels": labels}
    rows = [
        record(column * step, "change") | {"column": number, "injected": step}
        for number, column in enumerate(np.c_[BY_BAND, RESPONSE].T)
        for step in [0.1, -0.1] * 8
    ]
    rng = np.random.default_rng(1)
    fits = Fits({"values": {"stochasticity": 1.0}}, data, [draw(rng, START) for _ in range(mocks)], rows)
    return settings, cosmology_ensemble(settings, fits, {})


def with_dilations(settings):
    return replace(settings, free=(*settings.free, *DILATIONS))


def dense(response, widths, data):
    """The step from the start and its errors, by the textbook formula."""
    floor = 0.005 * np.append(OFFSET[:3], np.ones(COUNT - 3))
    covariance = np.diag(NOISE**2 + floor**2) + (BY_BAND * 2 * POWER**2 / MODES) @ BY_BAND.T
    weighted = np.linalg.solve(covariance, response)
    posterior = np.linalg.inv(response.T @ weighted + np.diag(np.power(widths, -2.0)))
    return posterior @ weighted.T @ (data - OFFSET), np.sqrt(np.diag(posterior))


def test_the_estimate_and_its_errors_are_those_of_the_dense_solution():
    (settings, ensemble), data = world(), statistics(TRUTH)
    found = fit_cosmology(with_dilations(settings), ensemble, record(data))
    step, errors = dense(RESPONSE, [0.5, *[np.inf] * 4], data)
    values = found.physical(found.scaled)
    assert list(values) == list(START)
    assert np.abs(step / errors)[1:].min() > 5  # the start is far from the answer
    assert (np.array([values[name] - START[name] for name in START]) - step) / errors == pytest.approx(
        np.zeros(5), abs=0.25
    )
    assert np.sqrt(np.diag(found.compressed.estimator.covariance)) == pytest.approx(errors, rel=0.1)


def test_a_prior_on_the_cosmology_is_one_more_measurement():
    (settings, ensemble), data = world(), statistics(TRUTH | dict.fromkeys(DILATIONS, 1.0))
    width = dense(RESPONSE[:, :3], [0.5, np.inf, np.inf], data)[1][2]
    found = fit_cosmology(replace(settings, free_priors=(Prior("w0", -1.0, width),)), ensemble, record(data))
    assert found.physical(found.scaled)["w0"] == pytest.approx(-0.925, abs=0.008)


def test_the_errors_cover_truths_across_the_prior():
    (settings, ensemble), rng = world(mocks=200), np.random.default_rng(2)
    fit, pulls = fit_cosmology(with_dilations(settings), ensemble, record(OFFSET)).compressed, []
    for _ in range(500):
        truth = TRUTH | {"stochasticity": rng.normal(1, 0.5)}
        pulls.append(fit(ensemble.values_of(draw(rng, truth))) - list(truth.values()))
    pulls /= np.sqrt(np.diag(fit.estimator.covariance))
    assert np.sqrt(np.mean(pulls**2, 0)) == pytest.approx(np.ones(5), abs=0.13)


def test_a_pass_moves_the_expansion_point_toward_the_truth():
    settings, ensemble = world()
    point = following(settings, ensemble, record(statistics(START | {"omega_m": 0.28, "w0": -0.85})))
    assert [point["omega_m"], point["w0"]] == pytest.approx([0.28, -0.85], abs=0.004)


def test_a_statistics_own_nuisance_parameter_takes_up_its_template():
    template, truth = np.array([1.0, 2, 3, 4]), TRUTH | dict.fromkeys(DILATIONS, 1.0)
    data = record(statistics(truth) + np.append(np.zeros(8), 0.3 * template))
    plain = fit_cosmology(*world(), data)
    owned = fit_cosmology(*world(nuisance={"tilt": (template, 1.0)}), data)
    assert plain.compressed.chi2 > 10 * plain.compressed.freedom and owned.compressed.chi2 < 2
    assert dict(zip(owned.ensemble.point, owned.scaled, strict=True))["odd:tilt"] == pytest.approx(
        0.3, abs=0.01
    )
    assert owned.physical(owned.scaled)["w0"] == pytest.approx(truth["w0"], abs=0.01)


@pytest.mark.parametrize(
    ("names", "declared", "expected"),
    [
        (("odd", "monopole"), {}, {"monopole": 5, "odd": 4}),
        (tuple(SIZES), {"needs_hod": True}, {"scores": 3, "monopole": 5}),
        (tuple(SIZES), {"replaces_below": 0.05}, {"scores": 2, "monopole": 3, "odd": 4}),
    ],
)
def test_blocks_are_chosen_by_their_names_and_their_declarations(names, declared, expected):
    ensemble = world(names, 40, **declared)[1]
    assert (
        dict(zip(*np.unique([block for block, _ in ensemble.vector], return_counts=True), strict=True))
        == expected
    )
    places = {"scores": 0, "monopole": 3, "odd": 8}
    kept = [places[block] + place for block, place in ensemble.vector]
    assert ensemble.response == pytest.approx(RESPONSE[kept])
    assert ensemble.values_of(record(OFFSET)) == pytest.approx(OFFSET[kept])


def test_a_stored_ensemble_gives_the_same_estimate():
    settings, ensemble = world(mocks=40, nuisance={"tilt": (np.ones(4), 1.0)})
    stored = json.loads(json.dumps(asdict(ensemble), default=np.ndarray.tolist, sort_keys=False))
    fits = [
        fit_cosmology(settings, each, record(statistics(TRUTH)))
        for each in (ensemble, Ensemble.restored(stored))
    ]
    assert fits[1].scaled == pytest.approx(fits[0].scaled)


def test_a_surveys_distances_are_those_of_the_true_cosmology_and_dilations():
    settings, ensemble = world()
    settings = replace(settings, survey=True, redshift=0.5)
    found = headline(settings, ensemble, record(statistics(TRUTH))).distances.parameters
    true = replace(settings.cosmology, omega_m=TRUTH["omega_m"], w0=TRUTH["w0"])
    # E(z)² = Ω_m (1 + z)³ + (1 − Ω_m) (1 + z)^(3 + 3 w₀).
    z = np.linspace(0, 0.5, 501)
    radial = 2997.92458 / np.sqrt(0.28 * (1 + z) ** 3 + 0.72 * (1 + z) ** 0.45) / true.sound_horizon
    assert found["DH_over_rd"].value == pytest.approx(TRUTH["alpha_parallel"] * radial[-1], rel=0.003)
    across = TRUTH["alpha_perpendicular"] * np.trapezoid(radial, z)
    assert found["DM_over_rd"].value == pytest.approx(across, rel=0.003)


@pytest.mark.parametrize(
    ("calibrated", "prior", "pulled"),
    [(True, (0.0, 2.0), False), (True, (0.0, 1.9), True), (None, (0.0, 2.0), True)],
)
def test_only_a_prior_on_a_bias_itself_pulls_sigma8(calibrated, prior, pulled):
    """One statistic measures σ8 = 1 ± 0.2, and an independent one b₂ σ8² = 3 ± 0.02."""
    settings = replace(
        world(mocks=8)[0], fitted=(Prior("bias2", *prior),), free=("sigma8",), calibrated=calibrated
    )
    point, errors = {"bias2": 3.0, "sigma8": 1.0}, np.array([0.02, 0.2])
    ensemble = Ensemble(
        vector=(("monopole", 0), ("monopole", 1)),
        bandpowers=POWER,
        by_band=np.zeros((2, 3)),
        point=point,
        derivatives={name: np.tile(row, (8, 1)) for name, row in zip(point, np.eye(2), strict=True)},
        mean=np.zeros(2),
        anchors=10**6,
        residuals=1e-6 * np.random.default_rng(0).standard_normal((40, 2)),
        known=np.diag(errors**2),
    )
    found = fit_cosmology(settings, ensemble, record(np.zeros(COUNT)))
    # To first order b₂ = 3 − 6 (σ8 − 1), so its prior says that σ8 = 1.5 ± width / 6.
    expected = np.average([1, 1.5], weights=[0.2**-2, pulled * (prior[1] / 6) ** -2])
    assert found.physical(found.scaled)["sigma8"] == pytest.approx(expected, abs=0.002)
