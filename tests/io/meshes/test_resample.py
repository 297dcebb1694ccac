"""A finer mesh, coarsened, against the same particles painted on the coarse mesh."""

import itertools

import numpy as np
import pytest

from unevolve.io.meshes import resample
from unevolve.io.meshes.fields import open_field
from unevolve.io.meshes.resample import noise_kept, read_coarsened, window_correction
from unevolve.mesh.box import Block, Box

BOX = Box((120.0, 100.0, 80.0), (12, 10, 8))
WHOLE, MODES = Block((0, 0, 0), BOX.shape), Block((0, 0, 0), BOX.mode_shape)
POINTS = np.random.default_rng(0).uniform(0, 1, (300, 3))


def painted(shape, assignment="cic"):
    """1 + δ of POINTS."""
    density, x = np.zeros(shape), POINTS * shape
    for offset in itertools.product((-1, 0, 1), repeat=3):
        node = np.round(x).astype(int) + offset
        d = np.abs(x - node)
        triangle = np.where(d < 0.5, 0.75 - d**2, np.maximum(0, 1.5 - d) ** 2 / 2)
        weight = {"ngp": d < 0.5, "cic": np.maximum(0, 1 - d), "tsc": triangle}[assignment].prod(axis=1)
        np.add.at(density, tuple((node % shape).T), weight)
    return density / density.mean()


def stored(tmp_path, values):
    np.save(tmp_path / "fine.npy", values)
    return open_field(tmp_path / "fine.npy")


def coarse_modes(field, assignment):
    correction = window_correction(BOX, MODES, field.array.shape, assignment)
    modes = np.fft.rfftn(read_coarsened(field, BOX, WHOLE, np.dtype(float)), norm="forward")
    return modes if correction is None else modes * correction


@pytest.mark.parametrize("ratio", [1, 2, 3])
def test_whole_ratios_are_exact_in_any_block(tmp_path, monkeypatch, ratio):
    monkeypatch.setattr(resample, "_CHUNK", 1500)
    fine = stored(tmp_path, painted(tuple(ratio * n for n in BOX.shape)))
    assert window_correction(BOX, MODES, fine.array.shape, "cic") is None
    for block in (
        WHOLE,
        Block((0, 4, 0), (5, 6, 8)),
        Block((11, 0, 0), (1, 3, 8)),
        Block((12, 0, 0), (0, 10, 8)),
    ):
        coarse = read_coarsened(fine, BOX, block, np.dtype(float))
        np.testing.assert_allclose(coarse, painted(BOX.shape)[block.slices], atol=1e-12)


@pytest.mark.parametrize(
    ("ratio", "assignment"), [(1.5, "cic"), (2.5, "cic"), (2, "tsc"), (1, "tsc"), (2, "ngp")]
)
def test_a_wave_ends_up_with_the_window_of_cic(tmp_path, ratio, assignment):
    shape, harmonic = tuple(round(ratio * n) for n in BOX.shape), np.array([3, 2, 1])
    phase = sum(h * x / n for h, x, n in zip(harmonic, np.indices(shape), shape, strict=True))
    window = np.sinc(harmonic / shape).prod() ** {"ngp": 1, "cic": 2, "tsc": 3}[assignment]
    modes = coarse_modes(stored(tmp_path, 1 + 2 * window * np.cos(2 * np.pi * phase)), assignment)
    expected = np.zeros_like(modes)
    expected[0, 0, 0], expected[3, 2, 1] = 1, np.sinc(harmonic / BOX.shape).prod() ** 2
    np.testing.assert_allclose(modes, expected, atol=2e-3 if ratio % 1 else 1e-12)


@pytest.mark.parametrize("ratio", [1.5, 2])
def test_the_share_of_white_noise_that_is_kept(tmp_path, ratio):
    shape, rng = tuple(round(ratio * n) for n in BOX.shape), np.random.default_rng(1)
    draws = [coarse_modes(stored(tmp_path, rng.normal(size=shape)), "cic") for _ in range(30)]
    ratios = np.mean(np.abs(draws) ** 2, axis=0) * np.prod(shape) / noise_kept(BOX, MODES, shape, "cic")
    assert ratios[:, :, :2].mean() == pytest.approx(1, abs=0.05)
    assert ratios[4:9, 3:8, 2:].mean() == pytest.approx(1, abs=0.07)
