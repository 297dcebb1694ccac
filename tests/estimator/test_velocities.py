"""Velocities' correlations against random flows, and the fit to distances against exact distances."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

from unevolve.cosmology.model import LIGHT_SPEED, Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.flows.distance_fit import fit_distances
from unevolve.estimator.flows.velocities import correlations, fit_shares, linear_speed, membership, orbit_of
from unevolve.io.sky.coordinates import directions
from unevolve.io.sky.groups import Groups


def random_flows(rng, places, length, count):
    """Radial velocities of unit variance: gradients of sums of plane waves, with a Gaussian spectrum."""
    k, sight = rng.normal(0, 1 / length, (count, 100, 3)), places / np.linalg.norm(places, axis=1)[:, None]
    waves = np.cos(k @ places.T + rng.uniform(0, 2 * np.pi, (count, 100, 1))) * (k @ sight.T)
    return waves.sum(1) * length * np.sqrt(2 / 100)


def test_correlations_are_those_of_a_potential_flow_and_their_shares_are_found():
    rng = np.random.default_rng(0)
    places = rng.normal(0, 30, (40, 3))
    short, long = (random_flows(rng, places, length, 1500) for length in (10.0, 40.0))
    np.testing.assert_allclose(long.T @ long / 1500, correlations(places, places, [40.0])[0], atol=0.12)
    shares = fit_shares(places, 0.3**0.5 * short + 0.7**0.5 * long, [10.0, 40.0, 160.0])
    np.testing.assert_allclose(shares, [0.3, 0.7, 0], atol=0.05)


def test_the_linear_speed_of_a_flat_spectrum():
    flat = PowerSpectrum([0.1, 1.0], [600.0, 600.0])
    assert linear_speed(flat, 50.0, 0.1, 1.1) == pytest.approx(50 * 10 / np.pi)


def test_a_row_in_a_finger_is_a_member_and_one_beside_or_behind_it_is_not():
    cluster = Groups(directions(np.array([10.0]), np.array([0.0])), *np.array([[0.02], [50], [6.0], [0.6]]))
    sight = directions(np.array([10.3, 16.0, 10.3]), np.zeros(3))
    redshift = 0.02 + np.array([700, 700, 4000]) / LIGHT_SPEED
    group, chance = membership(cluster, sight, redshift, np.full(3, 0.02))
    assert group.tolist() == [0, -1, -1]
    assert chance[0] > 0.9
    assert orbit_of(cluster, group[:1], redshift[:1])[0] == pytest.approx(700 / 1.02)


def test_the_fit_to_distances_is_unbiased_and_its_errors_cover():
    rng, cosmology, flow = np.random.default_rng(1), Cosmology(), np.array([150.0, -200.0, 50.0])
    sight = directions(rng.uniform(0, 360, 300), np.degrees(np.arcsin(rng.uniform(-1, 1, 300))))
    redshift = rng.uniform(0.015, 0.035, 300)
    places, z = sight * cosmology.comoving_distance(redshift)[:, None], np.linspace(0, 0.05, 200)
    distances = FlatLambdaCDM(73, cosmology.omega_m).comoving_distance(z).value
    shared = 150**2 * (correlations(places, places, [30.0])[0] - np.eye(300))
    pulls = []
    for predicted, miss in 250 * random_flows(rng, places, 30.0, 400).reshape(200, 2, -1):
        true = 0.8 * predicted + 0.6 * miss + sight @ flow
        distance = np.interp((1 + redshift) / (1 + true / LIGHT_SPEED) - 1, z, distances)
        moduli = 25 + 5 * np.log10((1 + redshift) * distance) + rng.normal(0, 0.1, 300), np.full(300, 0.1)
        fit = fit_distances(cosmology, sight, redshift, moduli, (predicted, np.full(300, 150.0)), shared.dot)
        pulls.append((fit.values - [-5 * np.log10(0.73), *flow, 0.8]) / np.sqrt(np.diag(fit.covariance)))
    np.testing.assert_allclose(np.mean(pulls, 0), 0, atol=0.4)
    np.testing.assert_allclose(np.std(pulls, 0), 1, atol=0.17)
