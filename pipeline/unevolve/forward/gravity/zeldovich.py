"""Zel'dovich's displacement as it is observed. The velocity is parallel to it, so one sweep does all.

    s − q = d + f (d · x̂) x̂,    with d = D ψ and x = q + d.

This equals `LPT(1)` followed by `transport.in_redshift_space`, which would hold and sweep the velocities too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from unevolve.forward.cone import CORE
from unevolve.forward.dynamics import Epoch
from unevolve.forward.gravity.lpt import Flow, flows, growth_on_nodes
from unevolve.mesh import memory, threads
from unevolve.mesh.compiled import inlined, kernel
from unevolve.mesh.lanes import at, store
from unevolve.mesh.protocol import Mesh

Vectors = list[np.ndarray]


def observed_zeldovich(
    mesh: Mesh, linear: np.ndarray, epoch: Epoch, growth_rate: float
) -> tuple[Vectors, Callable[[Vectors], np.ndarray]]:
    """s − q from the linear modes. The pullback overwrites the gradient that it is given."""
    (psi,), back = flows(mesh, linear, [Flow(1.0, 0.0)])
    if not epoch.cone:

        def stretched(vectors: Vectors) -> Vectors:
            if epoch.axis is not None:
                vectors[epoch.axis] *= mesh.dtype.type(1 + growth_rate)
            return vectors

        return stretched(psi), lambda bar: back([stretched(bar)])

    x, y, z = (q.astype(mesh.dtype) for q in epoch.cone.coordinates(mesh))
    numbers = mesh.dtype.type(growth_rate), mesh.dtype.type(CORE**2)

    def sweep(loop: Callable[..., None], vectors: Vectors) -> Vectors:
        groups = growth_on_nodes(mesh, epoch), psi, vectors
        threads.shares(
            lambda i: loop(x[i], y, z, *numbers, *(tuple(part[i] for part in group) for group in groups)),
            len(x),
            psi[0].size,
        )
        return vectors

    moved = sweep(_shift, [memory.empty_like(part) for part in psi])
    return moved, lambda bar: back([sweep(_shift_pullback, bar)])


# These kernels write one array in each loop over a row, or the checks for overlap would defeat vectorisation.
@inlined
def _outward(v: Any, psi: Any, growth: np.ndarray, node: int, q: Any, core: float) -> Any:
    """v · x / x² for the particle that starts at q, which is the flat index `node`."""
    d = at(growth, node)
    x, y, z = q[0] + d * at(psi[0], node), q[1] + d * at(psi[1], node), q[2] + d * at(psi[2], node)
    return (at(v[0], node) * x + at(v[1], node) * y + at(v[2], node) * z) / (x * x + y * y + z * z + core)


@kernel
def _shift(
    qx: np.ndarray, qy: np.ndarray, qz: np.ndarray, f: float, core: float, tables: Any, psi: Any, out: Any
) -> None:
    (growth, rate), n = tables, len(qz)
    stretch, start = np.empty_like(qz), np.empty((3, n), qz.dtype)
    start[2] = qz
    for i, j in np.ndindex(growth.shape[:2]):
        row, x, y = (i * len(qy) + j) * n, qx[i], qy[j]
        for k in range(n):
            outward = at(growth, row + k) * _outward(psi, psi, growth, row + k, (x, y, at(qz, k)), core)
            store(stretch, k, f * at(rate, row + k) * outward)
        for k in range(n):
            store(start, k, x)
        for k in range(n):
            store(start, n + k, y)
        for axis in range(3):
            own, moved = psi[axis], out[axis]
            for k in range(n):
                d = at(growth, row + k) * at(own, row + k)
                store(moved, row + k, d + at(stretch, k) * (at(start, axis * n + k) + d))


@kernel
def _shift_pullback(
    qx: np.ndarray, qy: np.ndarray, qz: np.ndarray, f: float, core: float, tables: Any, psi: Any, bar: Any
) -> None:
    """Replace the gradient by s − q with that by ψ."""
    (growth, rate), n = tables, len(qz)
    outward, pull, done = np.empty_like(qz), np.empty_like(qz), np.empty_like(qz)
    start = np.empty((3, n), qz.dtype)
    start[2] = qz
    for i, j in np.ndindex(growth.shape[:2]):
        row, x, y = (i * len(qy) + j) * n, qx[i], qy[j]
        for k in range(n):
            store(
                outward, k, at(growth, row + k) * _outward(psi, psi, growth, row + k, (x, y, at(qz, k)), core)
            )
        for k in range(n):
            store(pull, k, _outward(bar, psi, growth, row + k, (x, y, at(qz, k)), core))
        for k in range(n):
            store(start, k, x)
        for k in range(n):
            store(start, n + k, y)
        for axis in range(3):
            own, target = psi[axis], bar[axis]
            for k in range(n):
                grown, b, along = at(growth, row + k), at(target, row + k), at(outward, k)
                d = grown * at(own, row + k)
                place = at(start, axis * n + k) + d
                radial = along * b + at(pull, k) * (place + d - (along + along) * place)
                store(done, k, grown * (b + f * at(rate, row + k) * radial))
            for k in range(n):  # in place, the loop above would not vectorise
                store(target, row + k, at(done, k))
