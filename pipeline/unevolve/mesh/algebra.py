"""Arithmetic on whole fields, in one sweep each. Sums are taken in double precision."""

from collections.abc import Sequence

import numpy as np

from unevolve.mesh import memory, threads
from unevolve.mesh.compiled import kernel, summing_kernel
from unevolve.mesh.protocol import Mesh

#: A linear combination of fields.
Terms = Sequence[tuple[float, np.ndarray]]


def numbers(field: np.ndarray) -> np.ndarray:
    """A flat view of a contiguous field, in which a complex value is two real numbers."""
    return field.reshape(-1, copy=False).view(field.real.dtype)


def combine(terms: Terms, out: np.ndarray | None = None) -> np.ndarray:
    """Σ coefficient × field. `out` may be one of the first two fields."""
    (a, x), *rest = terms
    out = memory.empty_like(x) if out is None else out
    target = numbers(out)
    number = target.dtype.type
    for b, y in rest or [(0.0, x)]:
        if x is out:
            threads.sweep(_update, number(a), target, number(b), numbers(y))
        else:
            threads.sweep(_combine, number(a), numbers(x), number(b), numbers(y), target)
        a, x = 1.0, out
    return out


def add_to(field: np.ndarray, coefficient: float, other: np.ndarray) -> None:
    combine([(1.0, field), (coefficient, other)], out=field)


def total(fields: Sequence[np.ndarray]) -> np.ndarray:
    """The sum of fields; a single one is not copied."""
    return fields[0] if len(fields) == 1 else combine([(1.0, field) for field in fields])


def product(field: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """A real field, or its modes, times a real array of the same shape."""
    out = memory.empty_like(field)
    if np.iscomplexobj(field):
        threads.sweep(_scale_pairs, numbers(factor), numbers(field), numbers(out))
    else:
        factor = np.broadcast_to(factor, out.shape)
        threads.shares(lambda i: np.multiply(field[i], factor[i], out=out[i]), len(out), out.size)
    return out


def scaled_sum(coefficient: float, factor: np.ndarray, modes: np.ndarray, other: np.ndarray) -> np.ndarray:
    """coefficient × factor × modes + other, with `factor` a real array."""
    out = memory.empty_like(modes)
    arrays = map(numbers, (factor, modes, other, out))
    threads.sweep(_scale_pairs_and_add, modes.real.dtype.type(coefficient), *arrays)
    return out


def multiplicity(mesh: Mesh) -> np.ndarray:
    """How many modes each stored one stands for, along z: 2 where its conjugate is not stored."""
    index = mesh.modes.indices(2)
    return np.where((index == 0) | (2 * index == mesh.box.shape[2]), 1.0, 2.0)


def mode_sum(mesh: Mesh, values: np.ndarray) -> float:
    """The sum over all modes of a real number that is given for each stored one."""
    return mesh.comm.allreduce(float(values.sum(axis=(0, 1), dtype=np.float64) @ multiplicity(mesh)))


def dot(mesh: Mesh, a: np.ndarray, b: np.ndarray) -> float:
    """The mean of a × b over all cells, from two real fields or from their modes."""
    local = local_dot(a, b)
    if not np.iscomplexobj(a):
        return mesh.comm.allreduce(local) / mesh.box.cells
    single = np.flatnonzero(multiplicity(mesh) == 1)
    once = sum(local_dot(a[:, :, z].copy(), b[:, :, z].copy()) for z in single)
    return mesh.comm.allreduce(2 * local - once)


def local_dot(a: np.ndarray, b: np.ndarray) -> float:
    """The sum over this rank of the products of the stored real numbers."""
    return sum(threads.sweep(_dot, numbers(a), numbers(b)))


def mean(mesh: Mesh, field: np.ndarray) -> float:
    plain = field.dtype == mesh.dtype and field.flags.carray  # numpy is thrice as slow where it must convert
    local = sum(threads.sweep(_sum, numbers(field))) if plain else field.sum(dtype=np.float64)
    return mesh.comm.allreduce(float(local)) / mesh.box.cells


@kernel
def _combine(a: float, x: np.ndarray, b: float, y: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@kernel
def _update(a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    """`_combine` in place, which would not vectorise with aliased arguments."""
    for i in range(x.size):
        x[i] = a * x[i] + b * y[i]


@kernel
def _scale_pairs(factor: np.ndarray, pairs: np.ndarray, out: np.ndarray) -> None:
    for i in range(factor.size):
        out[2 * i], out[2 * i + 1] = pairs[2 * i] * factor[i], pairs[2 * i + 1] * factor[i]


@kernel
def _scale_pairs_and_add(
    a: float, factor: np.ndarray, pairs: np.ndarray, other: np.ndarray, out: np.ndarray
) -> None:
    for i in range(factor.size):
        out[2 * i] = a * factor[i] * pairs[2 * i] + other[2 * i]
        out[2 * i + 1] = a * factor[i] * pairs[2 * i + 1] + other[2 * i + 1]


@summing_kernel
def _sum(a: np.ndarray) -> float:
    result = 0.0
    for i in range(a.size):
        result += np.float64(a[i])
    return result


@summing_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    result = 0.0
    for i in range(a.size):
        result += np.float64(a[i] * b[i])
    return result
