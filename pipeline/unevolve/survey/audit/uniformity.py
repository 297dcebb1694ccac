"""Tells a box whose mean density varies along an axis, as with an n(z), from one that is only clustered.

Such a selection puts all its power into the few Fourier modes that point along the axis. Clustering gives
those about the power of the other modes of their length, so the catalogue itself sets the scale of the test.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unevolve.config.data import DataSection
from unevolve.cosmology.model import Cosmology
from unevolve.io.description import CatalogDescription, sample_of

#: The most slabs along an axis, the harmonics that are tested, and the modes that each is compared with.
SLABS, _HARMONICS, _COMPARED = 16, 3, 24
#: A mode's power over the others' is exponential, with a mean of up to 3 along the line of sight. Chance
#: hardly reaches the first of these ratios, and never the second.
_SUSPECT, _CERTAIN = 50.0, 200.0
#: A smaller amplitude is let pass. The edge of a mask alone leaves up to the second.
_FAINT, _FAINT_IF_MASKED = 0.005, 0.05


@dataclass(frozen=True)
class Gradient:
    axis: int
    #: The strongest mode's power, over that of others of its length.
    excess: float
    #: The least and greatest density of a slab, over the mean.
    low: float
    high: float

    @property
    def certain(self) -> bool:
        return self.excess > _CERTAIN

    def sentence(self, path: str, tracer: DataSection) -> str:
        axis, where = "xyz"[self.axis], tracer.section
        fix = f"set {where}.randoms to points with the same n({axis}), or {where}.selection to a mesh of it"
        if tracer.randoms or tracer.selection:
            fix = f"give {tracer.footprint_name} the data's n({axis})"
        return (
            f"The mean density of {path} is not uniform along {axis}: it runs from {self.low:.2f} to "
            f"{self.high:.2f} of what is expected, with {self.excess:.0f} times the power that clustering "
            f"gives. That n({axis}) would be taken for structure: {fix}"
        )


def find_gradient(
    found: np.ndarray, expected: np.ndarray, size: Sequence[float], masked: bool = False
) -> Gradient | None:
    """`found` and `expected` are the weights in a coarse grid over the whole box, whose sides are `size`."""
    if min(found.shape) < 2 * _HARMONICS or not found.sum() > 0:
        return None
    faint = _FAINT_IF_MASKED if masked else _FAINT
    expected = expected * (found.sum() / expected.sum())
    power = np.abs(np.fft.rfftn(found - expected) / found.sum()) ** 2
    harmonics = [np.fft.fftfreq(n, 1 / n)[:kept] for n, kept in zip(found.shape, power.shape, strict=True)]
    vectors = np.stack(np.meshgrid(*harmonics, indexing="ij"), -1) * (2 * np.pi / np.array(size))
    k = np.linalg.norm(vectors, axis=-1)
    oblique, shape = np.count_nonzero(vectors, axis=-1) > 1, Cosmology().rough_power()

    def excess(axis: int, harmonic: int) -> float:
        mode = tuple(harmonic * (np.arange(3) == axis))
        nearest = np.argsort(np.abs(k[oblique] - k[mode]), kind="stable")[:_COMPARED]
        # In a small or a thin box the oblique modes are much shorter, and clustering gives them less.
        slope = np.maximum(shape(k[mode]) / shape(k[oblique][nearest]), 1)
        usual = np.median(power[oblique][nearest] * slope) / math.log(2)
        return float(power[mode] / max(usual, faint**2 / _SUSPECT))

    most, axis = max((excess(axis, n), axis) for axis in range(3) for n in range(1, _HARMONICS + 1))
    if most < _SUSPECT:
        return None
    across = tuple(other for other in range(3) if other != axis)
    seen, wanted = found.sum(across), expected.sum(across)
    profile = seen[wanted > 0] / wanted[wanted > 0]
    return Gradient(axis, most, float(profile.min()), float(profile.max()))


def gradient_in(described: CatalogDescription, size: Sequence[float], length: float) -> Gradient | None:
    """That of a catalogue without randoms. `length` is its file's unit, in Mpc/h."""
    if described.sampled:  # a large file's rows may be sorted by place, so a sample of them is not uniform
        return None
    found, catalog = np.zeros((SLABS,) * 3), described.catalog
    for piece in sample_of(catalog):
        places = piece()[0] * (length / catalog.length) / size % 1
        found += np.histogramdd(places, found.shape, [(0, 1)] * 3)[0]
    return find_gradient(found, np.ones_like(found), size)
