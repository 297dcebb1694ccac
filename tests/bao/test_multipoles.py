"""Multipoles against direct sums, and their window and covariance against Gaussian fields."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import eval_legendre

from support import scatter
from unevolve.bao.multipoles import multipoles, window_of
from unevolve.bao.window import ELLS, MU, PROJECTION
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.spectra import Binning
from unevolve.shifts.displacement import LineOfSight

ALONG_Z = LineOfSight((0.0, 0.0, 1.0))


def mesh_of(comm, size, shape, engine="slab"):
    return create_mesh(Box(size, shape), comm, engine, "double", "tuned")


def wavevectors(box):
    axes = [2 * np.pi * np.fft.fftfreq(n, side / n) for n, side in zip(box.shape, box.size, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


@pytest.mark.mpi
@pytest.mark.parametrize("sight", [ALONG_Z, LineOfSight(None, (30.0, -55.0, 12.0))])
def test_multipoles_and_angles_are_yamamotos_direct_sums(comm, engine, sight):
    mesh, rng = mesh_of(comm, (80.0, 60.0, 70.0), (8, 6, 6), engine), np.random.default_rng(0)
    field, weight = rng.normal(size=mesh.box.shape), rng.random(mesh.box.shape)
    bins = Binning(mesh, np.array([0, 0.15, 0.25]))
    found = multipoles(bins, scatter(mesh, field), sight)
    angles = window_of(bins, scatter(mesh, weight), sight).angles

    x = np.moveaxis(np.indices(field.shape), 0, -1).reshape(-1, 3) * mesh.box.cell_size
    unit = np.transpose(np.broadcast_arrays(*sight.at(list(x.T)), x[:, 0])[:3])
    k = wavevectors(mesh.box).reshape(-1, 3)[1:]
    length = np.linalg.norm(k, axis=1)
    mu, waves = k @ unit.T / length[:, None], np.exp(-1j * k @ x.T) * field.ravel() / field.size
    for place, inside in enumerate([length < 0.15, (length >= 0.15) & (length < 0.25)]):
        for row, ell in zip(found, ELLS, strict=True):
            products = (waves * eval_legendre(ell, mu)).sum(1) * waves.sum(1).conj()
            assert row[place] == pytest.approx((2 * ell + 1) * mesh.box.volume * products[inside].real.mean())
        expected = [
            np.average(eval_legendre(ell, mu[inside]).mean(0), weights=weight.ravel() ** 2)
            for ell in range(0, 10, 2)
        ]
        np.testing.assert_allclose(angles[:, place], expected, atol=1e-9)


def wiggly(k, mu):
    return 1000 * np.exp(-10 * k) * (1 + mu**2) * (1 + 0.5 * np.sin(105 * k))


@pytest.mark.parametrize("masked", [False, True])
def test_the_window_and_the_covariance_are_those_of_gaussian_fields(masked):
    mesh, rng = mesh_of(MPI.COMM_SELF, (420.0, 420.0, 480.0), (24, 24, 28)), np.random.default_rng(1)
    k = wavevectors(mesh.box)
    length = np.maximum(np.linalg.norm(k, axis=-1), 1e-9)
    spread = np.sqrt(wiggly(length, k[..., 2] / length) * mesh.box.cells / mesh.box.volume)
    # The variance is to follow W, so a mask is 0 or 1. This one is thin along the line of sight.
    weight = np.ones(mesh.box.shape)
    if masked:
        weight[18:], weight[:, :, 14:] = 0, 0
    weight /= np.sqrt(np.mean(weight**2))
    bins = Binning(mesh, np.array([0, *np.arange(0.02, 0.171, 0.01)]))
    window = window_of(bins, weight if masked else None, ALONG_Z)
    fields = (np.fft.ifftn(np.fft.fftn(rng.normal(size=weight.shape)) * spread).real for _ in range(300))
    found = np.array([multipoles(bins, field * weight, ALONG_Z).ravel() for field in fields])

    true = wiggly(window.k, MU[:, None])
    smooth = true / (1 + 0.5 * np.sin(105 * window.k))
    inner = np.tile((window.k > 0.05) & (window.k < 0.14), len(ELLS))
    errors = np.sqrt(np.diag(window.covariance(smooth)))
    misses = (found.mean(0) - window.matrix @ (PROJECTION @ true).ravel()) / errors
    assert np.abs(misses[inner]).max() < 0.45
    if masked:
        assert np.abs((found.mean(0) - window.mixing @ (PROJECTION @ true).ravel()) / errors)[inner].max() > 1

    # What matters to the BAO is the variance of a wiggle in each multipole.
    patterns = np.kron(np.eye(len(ELLS)), np.cos(105 * window.k)) * inner / errors
    expected = np.sqrt(np.diag(patterns @ window.covariance(true) @ patterns.T))
    np.testing.assert_allclose((found @ patterns.T).std(0), expected, rtol=0.13)
