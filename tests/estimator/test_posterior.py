"""The posterior within the physical ranges, against rejection sampling, scipy and getdist."""

import numpy as np
import pytest
from scipy import stats

from unevolve.cosmology.model import Cosmology
from unevolve.estimator.summary.posterior import chain_of, with_posterior
from unevolve.report.posterior import ROOT, chain_files, posterior_section
from unevolve.results.cosmology import Estimates, estimates_of

START, CONFIG = Cosmology(), {"cosmology": {}}


def gaussian(correlation=0.0, **estimates):
    """Each estimate is a value and an error."""
    values, errors = np.transpose(list(estimates.values()))
    covariance = (correlation + (1 - correlation) * np.eye(len(values))) * np.outer(errors, errors)
    parameters = estimates_of(list(estimates), values, covariance)
    return Estimates(names=list(estimates), parameters=parameters, covariance=covariance, redshift=0.5)


WEAK = gaussian(-0.3, sigma8=(0.49, 0.65), omega_m=(0.3, 0.09), f_sigma8=(0.28, 0.37))


def test_far_from_the_ends_the_intervals_are_the_gaussians():
    found = with_posterior(gaussian(0.6, sigma8=(0.8, 0.05), omega_m=(0.3, 0.02)), START)
    for name, own in found.parameters.items():
        marginal = found.posterior.parameters[name]
        ends = np.concatenate([marginal.interval_68, marginal.interval_95, [marginal.median]])
        assert (ends - own.value) / own.error == pytest.approx([-1, 1, -2, 2, 0], abs=0.03)
    assert (found.posterior.outside, found.posterior.lines()) == (0, [])


@pytest.mark.parametrize("value", [0.05, -0.3, -8.0])
def test_a_neutrino_mass_gets_an_upper_limit_however_negative_its_estimate(value):
    found = with_posterior(gaussian(0.5, sigma8=(0.8, 0.002), m_nu=(value, 0.2)), START).posterior
    exact = stats.truncnorm(-value / 0.2, np.inf, value, 0.2)
    assert found.parameters["m_nu"].interval_95 == pytest.approx([0, exact.ppf(0.9545)], rel=0.01)
    assert found.outside == pytest.approx(stats.norm.cdf(0, value, 0.2), abs=1e-3)
    assert "m_nu: 0.0" in found.lines()[2] and "(end of range)" in found.lines()[2]


def test_the_samples_match_rejection_sampling_when_several_ranges_cut():
    found = gaussian(0.5, sigma8=(0.3, 0.6), w0=(-0.6, 0.5), wa=(0.2, 1.5), growth_rate=(0.4, 0.5))
    draws = np.random.default_rng(0).multivariate_normal([0.3, -0.6, 0.2, 0.4], found.covariance, 400_000)
    inside = np.all((draws > [0.2, -3, -4, 0]) & (draws < [2, -0.2, 2, 3]), 1)
    inside &= draws[:, 1] + draws[:, 2] < -0.5
    chain = chain_of(found, START)
    samples = np.array(list(chain.samples.values()))
    assert chain.inside == pytest.approx(inside.mean(), rel=0.02)
    assert np.average(samples, 1, chain.weights) == pytest.approx(draws[inside].mean(0), abs=0.015)
    assert np.cov(samples, aweights=chain.weights) == pytest.approx(np.cov(draws[inside].T), abs=0.015)


def test_the_intervals_cover_truths_from_across_the_range():
    rng, truths = np.random.default_rng(0), np.linspace(0.2, 2, 300)
    held = []
    for truth in truths:
        own = chain_of(gaussian(sigma8=(rng.normal(truth, 0.65), 0.65)), START).marginal("sigma8")
        held.append([low <= truth <= high for low, high in (own.interval_68, own.interval_95)])
    assert np.mean(held, 0).tolist() == [pytest.approx(0.68, abs=0.06), pytest.approx(0.95, abs=0.03)]


@pytest.mark.parametrize("more", [{}, {"w0": (-1.0, 0.3), "wa": (0.0, 0.6)}, {"growth_rate": (0.7, 0.4)}])
def test_each_samples_f_sigma8_is_that_of_its_cosmology(more):
    chain = chain_of(gaussian(sigma8=(0.5, 0.6), omega_m=(0.3, 0.08), **more, f_sigma8=(0.3, 0.3)), START)
    for i in range(100, 108):
        sample = {name: values[i] for name, values in chain.samples.items()}
        found, rate = sample.pop("f_sigma8"), sample.pop("growth_rate", None)
        assert found == pytest.approx(Cosmology(**sample).f_sigma8(0.5, rate), rel=0.01)


def test_getdist_reads_the_chain_and_finds_the_same_limits(tmp_path):
    getdist = pytest.importorskip("getdist")
    for name, content in chain_files(WEAK, CONFIG, ["σ8 is\nhardly measured"]).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    settings = {"ignore_rows": 0.3, "contours": [0.6827, 0.9545]}
    samples = getdist.loadMCSamples(str(tmp_path / ROOT), settings=settings, no_cache=True)
    assert samples.numrows == 4096 and samples.paramNames.getDerivedNames() == ["f_sigma8"]
    found, ours = samples.getMargeStats(), with_posterior(WEAK, START).posterior.parameters
    sigma8, omega_m = (found.parWithName(name).limits[0] for name in ("sigma8", "omega_m"))
    assert sigma8.onetail_upper and sigma8.upper == pytest.approx(ours["sigma8"].interval_68[1], abs=0.01)
    assert [omega_m.lower, omega_m.upper] == pytest.approx(ours["omega_m"].interval_68, abs=0.01)


def test_a_product_that_is_a_multiple_of_f_nl_is_sampled_too():
    found = gaussian(1.0, **{"f_nl": (10.0, 30.0), "red_ones.b_phi_f_nl": (30.0, 90.0)})
    chain = chain_of(found, START)
    assert chain.samples["red_ones.b_phi_f_nl"] == pytest.approx(3 * chain.samples["f_nl"], abs=0.05)
    assert b"red_ones.b_phi_f_nl*\t" in chain_files(found, CONFIG, [])[f"{ROOT}.paramnames"]


def test_the_report_draws_a_posterior_that_the_ranges_cut():
    section = posterior_section(with_posterior(WEAK, START), CONFIG)
    assert section.tables[0].rows[0][2].startswith("0.20 (end of range) to ")
    assert [each.name for each in section.pictures] == ["posterior"]
    assert not any(posterior_section(WEAK, CONFIG)[1:])  # as from an earlier release
