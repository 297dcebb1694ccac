"""HEALPix numbers, against astropy's."""

import numpy as np
import pytest
from astropy_healpix import xyz_to_healpix

from unevolve.io.sky.masks import pixel_directions, pixels_of


@pytest.mark.parametrize("order", ["nested", "ring"])
@pytest.mark.parametrize("nside", [1, 2, 16, 512, 2**16])
def test_pixels_are_astropys(nside, order):
    rng = np.random.default_rng(nside)
    vectors = rng.normal(size=(6000, 3)) * 10.0 ** rng.uniform(-3, 3, (6000, 1))
    vectors[:500, :2] *= 1e-3  # near the poles
    vectors[500:1000, 1] *= 1e-9  # near the meridian where the longitude wraps
    np.testing.assert_array_equal(
        pixels_of(vectors, nside, order), xyz_to_healpix(*vectors.T, nside, order=order)
    )


def test_each_centre_is_in_its_own_pixel():
    np.testing.assert_array_equal(pixels_of(pixel_directions(8), 8), np.arange(768))


@pytest.mark.parametrize("order", ["nested", "ring"])
def test_edges_and_vectors_without_a_direction_stay_on_the_sphere(order):
    edges = [
        [0, 0, 1],
        [0, 0, -1],
        [1, -1e-300, 0],
        [1, -1e-300, -9],
        [-1, 0, 0],
        [5**0.5, 0, 2],
        [5**0.5, 0, -2],
    ]
    pixels = pixels_of(np.array([*edges, [0, 0, 0], [np.nan, 1, 1], [np.inf, 1, 1]]), 64, order)
    assert pixels.min() >= 0 and pixels.max() < 12 * 64**2
    assert set(pixels[-3:]) == {pixels[0]}
