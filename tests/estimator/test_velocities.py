"""Velocities' correlations against random flows, and the fit to distances against exact distances."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

from unevolve.cosmology.model import LIGHT_SPEED, Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.flows import covariance
from unevolve.estimator.flows.distance_fit import fit_distances, mean_moduli, modulus_at, modulus_per_speed
from unevolve.estimator.flows.velocities import (
    correlations,
    fit_shares,
    linear_speed,
    membership,
    orbit_of,
    same_objects,
)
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
        moduli = (
            25 + 5 * np.log10((1 + redshift) * (1 + true / LIGHT_SPEED) * distance) + rng.normal(0, 0.1, 300)
        )
        measured, speeds = (moduli, np.full(300, 0.1)), (predicted, np.full(300, 150.0))
        fit = fit_distances(cosmology, sight, redshift, measured, speeds, lambda w: w.T @ shared @ w)
        pulls.append((fit.values - [-5 * np.log10(0.73), *flow, 0.8]) / np.sqrt(np.diag(fit.covariance)))
    np.testing.assert_allclose(np.mean(pulls, 0), 0, atol=0.4)
    np.testing.assert_allclose(np.std(pulls, 0), 1, atol=0.17)


def test_a_velocity_changes_a_modulus_as_in_closed_form_and_by_exact_distances():
    z = np.array([0.005, 0.03, 0.1, 0.5, 2.0])
    # In Einstein–de Sitter, a H χ / c = 2 (√(1 + z) − 1).
    closed = 5 / np.log(10) / LIGHT_SPEED * (1 - 0.5 / (np.sqrt(1 + z) - 1))
    np.testing.assert_allclose(modulus_per_speed(Cosmology(omega_m=1.0), z), closed, rtol=1e-5)

    def modulus(v):
        """A source's motion leaves its angular size alone, and D_L = (1 + z)² D_A."""
        across = FlatLambdaCDM(70, Cosmology().omega_m).angular_diameter_distance(
            (1 + z) / (1 + v / LIGHT_SPEED) - 1
        )
        return 5 * np.log10((1 + z) ** 2 * across.value)

    np.testing.assert_allclose(modulus_per_speed(Cosmology(), z), (modulus(1) - modulus(-1)) / 2, rtol=1e-4)


def test_with_a_covariance_of_the_moduli_the_errors_cover_and_without_it_they_do_not():
    rng, cosmology, objects = np.random.default_rng(2), Cosmology(), np.arange(90) % 60
    sight = directions(rng.uniform(0, 360, 60), np.degrees(np.arcsin(rng.uniform(-1, 1, 60))))
    redshift, speeds = rng.uniform(0.015, 0.035, 60), (rng.normal(0, 300, 60), np.zeros(60))
    north = sight[objects, 2] > 0  # two telescopes, each with its own zero point
    matrix = 0.05**2 * np.eye(90) + 0.1**2 * (north[:, None] == north)
    true = (modulus_at(cosmology, redshift) + modulus_per_speed(cosmology, redshift) * speeds[0])[objects]
    draws = rng.multivariate_normal(true, matrix, 300)

    def pulls(spread):
        fits = [
            fit_distances(cosmology, sight, redshift, mean_moduli(d, spread, objects), speeds) for d in draws
        ]
        return np.std([(fit.values - [0, 0, 0, 0, 1]) / np.sqrt(np.diag(fit.covariance)) for fit in fits], 0)

    np.testing.assert_allclose(pulls(matrix), 1, atol=0.14)
    assert pulls(np.sqrt(np.diag(matrix)))[0] > 3


def test_sums_on_a_mesh_have_the_covariance_that_all_pairs_give(monkeypatch):
    rng = np.random.default_rng(3)
    places = np.repeat(rng.normal(0, 25, (30, 3)), 20, axis=0) + rng.normal(0, 4, (600, 3))
    shared = covariance.Correlated(
        places, rng.uniform(50, 200, 600), np.zeros(600), [6.0, 20.0, 150.0], [0.6, 0.3, 0.1]
    )
    weights = np.c_[np.ones(600), places / 25, rng.normal(size=600)]
    by_pairs = shared.of_sums(weights)
    monkeypatch.setattr(covariance, "_MOST_FOR_PAIRS", 0)
    whole = np.sqrt(np.diag(by_pairs) + shared.of_field**2 @ weights**2)
    np.testing.assert_allclose((shared.of_sums(weights) - by_pairs) / np.outer(whole, whole), 0, atol=0.01)


def test_rows_are_one_object_only_near_its_own_row():
    sight = directions(np.array([10, 50, 10.001, 10, 10.1, np.nan]), np.zeros(6))
    objects = same_objects(sight, np.array([0.02, 0.02, 0.0201, 0.021, 0.02, np.nan]))
    assert objects[0] == objects[2]
    assert len(set(objects)) == 5
    line = np.arange(3000, 6000, 10) / LIGHT_SPEED
    assert np.abs(line[same_objects(np.tile([1.0, 0, 0], (300, 1)), line)] - line).max() < 101 / LIGHT_SPEED
