"""Brings a finer mesh to the analysis mesh, as if its particles had been painted there with CIC.

A coarse CIC cloud is a sum of fine ones, so for a whole ratio a short filter on each axis is exact, aliases
included. For other ratios the fine nodes are interpolated first, and that window is then divided out. Each
rank reads the planes that it needs a few at a time: the fine mesh is never in memory.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.io.formats import nbodykit
from unevolve.io.meshes.fields import StoredField
from unevolve.mesh.box import Block, Box, along

#: The power of sinc(kH/2) that is each assignment's window.
_ORDER = {"none": 0, "ngp": 1, "cic": 2, "tsc": 3, "pcs": 4}
#: After this prefix, an assignment was divided by the root of its shot noise: a polynomial in sin²(kH/2).
WHITENED = "whitened "
_SHOT_NOISE = {"cic": (1, -2 / 3), "tsc": (1, -1, 2 / 15), "pcs": (1, -4 / 3, 2 / 5, -4 / 315)}
_CHUNK = 2**22


def assignment_of(stored: StoredField, keys: DataSection) -> str:
    """The window of a mesh: what its header says, or else the key."""
    stated = nbodykit.window({**stored.container.attrs, **stored.array.attrs})
    if stated is None or stated == ("cic", False, False):  # the defaults, which outlive any later filter
        return keys.assignment
    kernel, compensated, interlaced = stated
    if kernel not in _ORDER:
        raise InputError(
            f"{stored.container.path} was painted with '{kernel}', whose window is not known: paint it with "
            "cic"
        )
    plain = "none" if compensated else kernel
    if keys.assignment not in ("cic", plain):
        raise InputError(
            f'{stored.container.path} has the window "{plain}" by its header, but '
            f'{keys.section}.assignment is "{keys.assignment}": remove the key'
        )
    return WHITENED + kernel if compensated and not interlaced and kernel in _SHOT_NOISE else plain


def _filter(coarse: int, fine: int) -> sparse.csr_array:
    """The weight of each fine node in each coarse one. Rows add up to 1."""
    ratio = fine / coarse
    reach = math.ceil(ratio) + 1
    rows = np.arange(coarse)[:, None]
    columns = np.floor(rows * ratio).astype(int) + np.arange(-reach, reach + 1)
    distance = columns - rows * ratio
    if fine % coarse == 0:
        weights = np.maximum(0, 1 - np.abs(distance) / ratio) / ratio
    else:  # the convolution of two triangles is a difference of cubes
        steps = {-1: 1, 0: -2, 1: 1}.items()
        cubes = sum(a * b * np.abs(distance + i * ratio + j) ** 3 for i, a in steps for j, b in steps)
        weights = np.where(np.abs(distance) < ratio + 1 - 1e-9, cubes / (12 * ratio**2), 0)
    used = weights > 0
    places = np.broadcast_to(rows, used.shape)[used], columns[used] % fine
    return sparse.csr_array((weights[used], places), shape=(coarse, fine))


def read_coarsened(
    stored: StoredField,
    box: Box,
    block: Block,
    dtype: np.dtype,
    convert: Callable[[np.ndarray], np.ndarray] = lambda values: values,
) -> np.ndarray:
    """A block of the local means of `convert(values)`. A NaN reaches just the cells that it has weight in."""
    fine = stored.array.shape
    if fine == box.shape:
        return convert(stored.read(block, dtype)).astype(dtype, copy=False)
    result = np.zeros(block.shape, dtype)
    if not result.size:
        return result
    x, y, z = (_filter(box.shape[axis], fine[axis])[block.slices[axis]] for axis in range(3))
    x, needed = x.tocsc(), np.unique(x.indices)
    step = max(1, _CHUNK // (fine[1] * fine[2]))
    for run in np.split(needed, np.flatnonzero(np.diff(needed) > 1) + 1):
        for first in run[::step].tolist():
            count = min(step, int(run[-1]) + 1 - first)
            planes = stored.read(Block((first, 0, 0), (count, fine[1], fine[2])), np.dtype(float))
            for index, plane in enumerate(convert(planes), first):
                coarse = (z @ (y @ plane).T).T
                for entry in range(x.indptr[index], x.indptr[index + 1]):
                    result[x.indices[entry]] += x.data[entry] * coarse
    return result


def _correction(box: Box, fine: tuple[int, ...], assignment: str, axis: int) -> np.ndarray:
    plain, share = assignment.removeprefix(WHITENED), box.harmonics(axis) / fine[axis]
    left_over = _ORDER[plain] + (2 if fine[axis] % box.shape[axis] else -2)
    shot = np.polynomial.polynomial.polyval(
        np.sin(np.pi * share) ** 2, (1,) if plain == assignment else _SHOT_NOISE[plain]
    )
    return np.sinc(share) ** -left_over * np.sqrt(shot)


def window_correction(box: Box, modes: Block, fine: tuple[int, ...], assignment: str) -> np.ndarray | None:
    """The factor on each mode that leaves a coarsened mesh with CIC's window; None if it has that already."""
    if assignment == "cic" and all(n % m == 0 for n, m in zip(fine, box.shape, strict=True)):
        return None
    x, y, z = (along(i, _correction(box, fine, assignment, i)[modes.slices[i]]) for i in range(3))
    return x * y * z


def noise_kept(box: Box, modes: Block, fine: tuple[int, ...], assignment: str) -> np.ndarray:
    """For each mode, the share of the fine mesh's white noise power that coarsening and correction leave."""
    kept = np.ones((1, 1, 1))
    for axis, coarse in enumerate(box.shape):
        harmonics = box.harmonics(axis)[modes.slices[axis]]
        waves = np.exp(2j * np.pi * np.outer(np.arange(coarse), harmonics) / coarse)
        share = (np.abs(_filter(coarse, fine[axis]).T @ waves) ** 2).sum(axis=0) * fine[axis] / coarse**2
        kept = kept * along(axis, share * _correction(box, fine, assignment, axis)[modes.slices[axis]] ** 2)
    return kept
