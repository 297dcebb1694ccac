"""Small catalogues with exaggerated BAO, and configs that analyse them in a second or two."""

import numpy as np
from astropy.table import Table

from unevolve.cosmology.model import Cosmology

SIZE, SIDE, REDSHIFT = 480.0, 24, 0.2
#: The corner of the box, as the observer of `write_survey` sees it.
ORIGIN = np.array([330.0, -240.0, -240.0])


def linear_power(k):
    wiggles = 0.5 * np.sin(100 * k) * (1 - np.exp(-((k / 0.04) ** 2)))
    return 0.4 * Cosmology().rough_power(REDSHIFT)(k) * (1 + wiggles)


def galaxies(seed, each=1.0):
    """Zel'dovich particles in real space, with a bias near 2 and `each` galaxies for every site."""
    rng, axis = np.random.default_rng(seed), 2 * np.pi * np.fft.fftfreq(SIDE, SIZE / SIDE)
    k = np.array(np.meshgrid(axis, axis, axis, indexing="ij"))
    size = np.linalg.norm(k, axis=0)
    modes = np.fft.fftn(rng.normal(size=size.shape)) * np.sqrt(linear_power(size) * (SIDE / SIZE) ** 3)
    shifts = np.fft.ifftn(1j * k * modes / np.maximum(size**2, 1e-9), axes=(1, 2, 3)).real
    sites = (np.indices(size.shape) * (SIZE / SIDE) + shifts).reshape(3, -1).T
    counts = rng.poisson(each * np.maximum(1 + np.fft.ifftn(modes).real.ravel(), 0))
    points = np.repeat(sites, counts, axis=0)
    return (points + rng.uniform(-10, 10, points.shape)) % SIZE


def write_survey(path, points):
    """Those of a box's points that lie in a cone."""
    x, y, z = (points + ORIGIN).T
    distance, redshifts = np.sqrt(x**2 + y**2 + z**2), np.linspace(0, 0.5, 200)
    ra, dec = np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z / distance))
    redshift = np.interp(distance, Cosmology().comoving_distance(redshifts), redshifts)
    kept = (np.abs(ra) < 13) & (np.abs(dec) < 13) & (distance > 400) & (distance < 720)
    Table({"RA": ra % 360, "DEC": dec, "Z": redshift})[kept].write(path)


def bandpower_config(folder, catalog):
    k = np.geomspace(1e-4, 30, 3000)
    np.savetxt(folder / "power.txt", np.c_[k, linear_power(k)])
    return {
        "box": {"size": SIZE, "mesh": 12},
        "cosmology": {"redshift": REDSHIFT, "power": str(folder / "power.txt"), "power_redshift": REDSHIFT},
        "model": {"dynamics": "zeldovich", "likelihood": "poisson", "smoothing": 0.0},
        "truth": {"solver": "model"},
        "data": {"catalog": str(catalog), "noise_power": 0.0, "shot_noise": True},
        "parameters": {"bias": 2.0},
        "optimizer": {"start": "data", "max_evaluations": 4},
        "bins": {"width": 0.035, "k_max": 0.07},
        "estimator": {"mocks": 4},
    }


def bao_config(folder, catalog):
    config = bandpower_config(folder, catalog)
    del config["estimator"]
    return config | {"box": {"size": SIZE, "mesh": 20}, "bao": {"pairs": 1, "k_max": 0.13, "broadband": 0.13}}
