"""The time and the messages that some work takes on a node like one of Perlmutter's CPU nodes.

The rates are those of a core whose neighbour is busy too.
"""

import math
from collections.abc import Sequence

from unevolve.config import Config
from unevolve.mesh.box import Shape, rank_grid
from unevolve.workflow.work import Work

CORES_PER_NODE = 128
#: Bytes a second that a node's cores share, to memory and to other nodes; and the seconds of one message.
_MEMORY_RATE, _NETWORK_RATE, _LATENCY = 400e9, 25e9, 2e-6
#: A core's seconds and bytes of memory traffic: for a cell of a transform, a particle of a paint or readout,
#: a cell of the patch that those reach, and a cell of the optimiser's own arithmetic.
_TRANSFORM, _SWEEP, _GHOST, _ALGEBRA = (3.2e-9, 18), (9e-9, 30), (1e-9, 12), (20e-9, 200)
#: Above so many cells a rank outgrows its caches, and its time per cell rises as this power of them.
_CACHED, _UNCACHED = 1e6, 0.03
#: How much dearer a transform is along sides with a factor of 7, as at 98³ against 96³.
_SEVEN = 1.5
#: Python's own seconds in an iteration.
_INTERPRETER = 2e-3
#: The share of the work of a rank that its threads do not share.
_SERIAL = 0.05
#: How far the fastest particles move, in Mpc/h.
_REACH = 30.0


def process_grid(config: Config, ranks: int) -> tuple[int, int]:
    """The ranks along x and y."""
    engine = config.run.engine
    if engine == "slab" or (engine == "auto" and ranks <= min(config.box.mesh[:2])):
        return ranks, 1
    return rank_grid(ranks)


def traffic(config: Config, work: Sequence[Work], ranks: int) -> tuple[float, float]:
    """The bytes and the messages that one rank sends."""
    (along_x, along_y), size, messages = process_grid(config, ranks), 0.0, 0.0
    for each in work:
        (nx, ny, nz), (block, patch) = each.mesh, _block_and_patch(config, each.mesh, ranks, each.grown)
        leaving = each.transposes * (1 - 1 / along_x) + each.transforms * (1 - 1 / along_y)
        size += (
            leaving * nx * ny * (nz + 2) / ranks + each.sweeps * (math.prod(patch) - math.prod(block)) * nz
        )
        spanned = [1 + 2 * math.ceil((wide / own - 1) / 2) for own, wide in zip(block, patch, strict=True)]
        messages += each.transposes * (along_x - 1) + each.transforms * (along_y - 1)
        messages += each.sweeps * (math.prod(spanned) - 1)
    return size * number_bytes(config), messages


def seconds(
    config: Config, work: Sequence[Work], ranks: int, optimising: bool = False, threads: int = 1
) -> float:
    """The time on `ranks`: computing, or waiting for memory if that is slower, and then messages."""

    def spill(mesh: Shape) -> float:
        return max(math.prod(mesh) / ranks / _CACHED, 1) ** _UNCACHED

    amounts: list[tuple[float, tuple[float, float], float]] = []
    for w in work:
        cells, slow = math.prod(w.mesh), spill(w.mesh)
        amounts += [
            (cells * w.transforms, _TRANSFORM, slow * math.log2(cells) / 21 * _awkwardness(w.mesh)),
            (w.particles * w.sweeps, _SWEEP, slow),
            (w.sweeps * ranks * patch_cells(config, w.mesh, ranks, w.grown), _GHOST, slow),
        ]
    amounts += [(math.prod(config.box.mesh) if optimising else 0, _ALGEBRA, spill(config.box.mesh))]
    sharing, width = min(ranks * threads, CORES_PER_NODE), number_bytes(config) / 4
    local = sum(
        n * max(time * growth, moved * sharing / _MEMORY_RATE) for n, (time, moved), growth in amounts
    )
    size, messages = traffic(config, work, ranks)
    rate = _NETWORK_RATE if ranks * threads > CORES_PER_NODE else _MEMORY_RATE / 4
    local *= width * (_SERIAL + (1 - _SERIAL) / threads) / ranks
    local += _INTERPRETER if optimising else 0
    return local + size * sharing / threads / rate + messages * _LATENCY


def _awkwardness(mesh: Shape) -> float:
    return sum(_SEVEN if side % 7 == 0 else 1 for side in mesh) / 3


def _block_and_patch(
    config: Config, mesh: Shape, ranks: int, grown: float = 1.0
) -> tuple[list[float], list[float]]:
    """The sides along x and y of a rank's cells, and of those that its particles reach."""
    block = [n / parts for n, parts in zip(mesh, process_grid(config, ranks), strict=False)]
    sides = zip(block, mesh, config.box.size, strict=False)
    return block, [min(own + 2 * _REACH * grown * n / size + 2, n) for own, n, size in sides]


def patch_cells(config: Config, mesh: Shape, ranks: int, grown: float = 1.0) -> float:
    return math.prod(_block_and_patch(config, mesh, ranks, grown)[1]) * mesh[2]


def number_bytes(config: Config) -> int:
    return 4 if config.run.precision == "single" else 8
