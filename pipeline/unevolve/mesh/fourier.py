"""Functions of the wavevector, on a rank's block of modes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from unevolve.mesh import memory, threads
from unevolve.mesh.algebra import Terms, combine
from unevolve.mesh.box import along
from unevolve.mesh.compiled import kernel
from unevolve.mesh.protocol import Mesh


def wavenumbers(mesh: Mesh) -> list[np.ndarray]:
    return [mesh.box.wavenumbers(axis)[mesh.modes.slices[axis]] for axis in range(3)]


def radial(
    mesh: Mesh, function: Callable[[np.ndarray], np.ndarray], dtype: DTypeLike | None = None
) -> np.ndarray:
    """function(|k|) for each mode, with |k| in double precision, a plane at a time."""
    kx, ky, kz = wavenumbers(mesh)
    values = np.empty(mesh.modes.shape, dtype or mesh.dtype)
    done: dict[float, int] = {}
    for i, k in enumerate(np.abs(kx)):
        mirror = done.setdefault(k, i)
        values[i] = values[mirror] if mirror < i else function(np.sqrt(k**2 + ky[:, None] ** 2 + kz**2))
    return values


def cell_sinc(mesh: Mesh, axis: int) -> np.ndarray:
    """sinc(kΔ/2) along an axis: the window of one cell of size Δ."""
    return np.sinc(mesh.box.harmonics(axis)[mesh.modes.slices[axis]] / mesh.box.shape[axis])


def cell_window(mesh: Mesh, power: float) -> np.ndarray:
    """Π sinc(k_i Δ/2) to a power: 2 for CIC, 3 for TSC."""
    x, y, z = (along(axis, cell_sinc(mesh, axis) ** power).astype(mesh.dtype) for axis in range(3))
    return x * y * z


def mu_squared(mesh: Mesh, axis: int) -> np.ndarray:
    """The squared cosine between each wavevector and an axis."""
    inverse = radial(mesh, lambda k: np.divide(1, k**2, out=np.zeros_like(k), where=k > 0))
    return inverse * along(axis, wavenumbers(mesh)[axis] ** 2).astype(mesh.dtype)


def over_k2(mesh: Mesh, terms: Terms, sharpening: float = 0.0) -> np.ndarray:
    """A linear combination of modes, divided by k² and by `cell_window(sharpening)`; zero at k = 0."""
    if len(terms) > 2:
        terms = [(1.0, combine(terms[:-1])), terms[-1]]
    (a, x), (b, y) = terms if len(terms) == 2 else (terms[0], (0.0, terms[0][1]))
    axes = k2_tables(mesh, sharpening)
    out, real = memory.empty_like(x), mesh.dtype

    def divide(i: slice) -> None:
        terms = real.type(a), x[i].view(real), real.type(b), y[i].view(real)
        divide_by_k2(*terms, axes[0][:, i].copy(), *axes[1:], out[i].view(real))

    threads.shares(divide, len(out), 2 * out.size)
    if out.size and mesh.modes.start == (0, 0, 0):
        out[0, 0, 0] = 0
    return out


def k2_tables(mesh: Mesh, sharpening: float) -> list[np.ndarray]:
    """For `divide_by_k2`: k², and the inverse window, along each axis. Along z, each comes twice."""
    return [
        np.array([k**2, cell_sinc(mesh, axis) ** -sharpening], mesh.dtype).repeat(1 + (axis == 2), axis=1)
        for axis, k in enumerate(wavenumbers(mesh))
    ]


@kernel
def divide_by_k2(
    a: float, x: np.ndarray, b: float, y: np.ndarray,
    kx: np.ndarray, ky: np.ndarray, kz: np.ndarray, out: np.ndarray
) -> None:  # fmt: skip
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            square, gain = kx[0, i] + ky[0, j], kx[1, i] * ky[1, j]
            for k in range(kz.shape[1]):
                out[i, j, k] = (a * x[i, j, k] + b * y[i, j, k]) * (gain * kz[1, k]) / (square + kz[0, k])
