"""Random fields that depend on their seed alone: not on ranks, engine or order of evaluation.

Each value is a hash of the seed and of its own wavevector or cell. So a finer mesh with the same seed also
has the same long waves.
"""

from collections.abc import Sequence

import numpy as np

from unevolve.mesh import memory, threads
from unevolve.mesh.compiled import inlined, kernel
from unevolve.mesh.protocol import Mesh

#: Whole numbers that together name one stream.
Seed = Sequence[int]


def white_modes(mesh: Mesh, seed: Seed, fixed: bool = False) -> np.ndarray:
    """The modes of a real Gaussian field with ⟨|w|²⟩ = 1; with `fixed`, |w| = 1 and the same phases."""
    box, slices = mesh.box, mesh.modes.slices
    modes = memory.empty(mesh.modes.shape, np.result_type(mesh.dtype, np.complex64))
    key, (x, y, z) = _key(seed), (box.harmonics(d)[slices[d]] for d in range(3))
    threads.shares(
        lambda i: _white_modes(key, x[i], y, z, box.shape, fixed, modes[i]), len(x), 2 * modes.size
    )
    return modes


def white_cells(mesh: Mesh, seed: Seed, fixed: bool = False, flat_axis: int | None = None) -> np.ndarray:
    """A unit Gaussian in each cell, or with `fixed` its sign; the same all along `flat_axis`."""
    field = memory.empty(mesh.cells.shape, mesh.dtype)
    _white_cells(_key(seed), *(mesh.cells.indices(d) * (d != flat_axis) for d in range(3)), field)
    return np.sign(field, out=field) if fixed else field


def uniform_sites(seed: Seed, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A double-precision number between 0 and 1, both excluded, for each site with these indices."""
    field = np.empty((len(x), len(y), len(z)))
    _uniform_cells(_key(seed), x, y, z, field)
    return field


def uniform_items(seed: Seed, items: np.ndarray) -> np.ndarray:
    """The same for each of a list of whole numbers below 2⁶⁰."""
    values = np.empty(len(items))
    _uniform_items(_key(seed), items.astype(np.int64), values)
    return values


def _key(seed: Seed) -> np.uint64:
    # SeedSequence pads with zeros and splits large numbers, so fix each entry's width and give the length.
    words = [len(seed), *(part for number in seed for part in divmod(int(number), 2**32))]
    return np.random.SeedSequence(words).generate_state(1, np.uint64)[0]


@inlined
def _mix(z: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea & Flood 2014)."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _uniform(key: np.uint64, i: int, j: int, k: int, draw: int) -> float:
    counter = np.uint64((i & 0xFFFFF) << 41 | (j & 0xFFFFF) << 21 | (k & 0xFFFFF) << 1 | draw)
    bits = _mix(_mix(counter * np.uint64(0x9E3779B97F4A7C15) + key) ^ key)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def _white_modes(
    key: np.uint64, hx: np.ndarray, hy: np.ndarray, hz: np.ndarray, shape: tuple, fixed: bool,
    modes: np.ndarray
) -> None:  # fmt: skip
    for i, j, k in np.ndindex(modes.shape):
        own, z = (hx[i], hy[j]), hz[k]
        # On these planes the conjugate mode is stored too: the greater of the pair draws for both.
        paired = z == 0 or 2 * z == shape[2]
        mirror = (hx[i] if 2 * hx[i] == shape[0] else -hx[i], hy[j] if 2 * hy[j] == shape[1] else -hy[j])
        flip = paired and mirror > own
        x, y = mirror if flip else own
        amplitude = 1.0 if fixed else np.sqrt(-np.log(_uniform(key, x, y, z, 0)))
        phase = 2 * np.pi * _uniform(key, x, y, z, 1)
        if paired and mirror == own:
            modes[i, j, k] = np.sign(np.cos(phase)) if fixed else np.sqrt(2) * amplitude * np.cos(phase)
        else:
            modes[i, j, k] = amplitude * complex(np.cos(phase), -np.sin(phase) if flip else np.sin(phase))


@kernel
def _white_cells(key: np.uint64, x: np.ndarray, y: np.ndarray, z: np.ndarray, field: np.ndarray) -> None:
    for i, j, k in np.ndindex(field.shape):
        radius = np.sqrt(-2 * np.log(_uniform(key, x[i], y[j], z[k], 0)))
        field[i, j, k] = radius * np.cos(2 * np.pi * _uniform(key, x[i], y[j], z[k], 1))


@kernel
def _uniform_cells(key: np.uint64, x: np.ndarray, y: np.ndarray, z: np.ndarray, field: np.ndarray) -> None:
    for i, j in np.ndindex(field.shape[:2]):
        row, u, v = field[i, j], x[i], y[j]
        for k in range(row.size):  # a plain loop, so that it vectorises
            row[k] = _uniform(key, u, v, z[k], 0)


@kernel
def _uniform_items(key: np.uint64, items: np.ndarray, values: np.ndarray) -> None:
    for i, item in enumerate(items):
        values[i] = _uniform(key, item >> 40, item >> 20, item, 0)
