"""Lagrangian perturbation theory, to first and second order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import Epoch, Motion
from unevolve.mesh import memory, threads
from unevolve.mesh.algebra import numbers
from unevolve.mesh.compiled import kernel
from unevolve.mesh.fourier import over_k2
from unevolve.mesh.protocol import GRADIENT, Mesh, Orders

HESSIAN: tuple[Orders, ...] = ((2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (1, 0, 1), (0, 1, 1))
Pullback = Callable[[np.ndarray], np.ndarray]


def second_order_field(
    mesh: Mesh, potential: np.ndarray, four_point: bool = False
) -> tuple[np.ndarray, Pullback]:
    """Σ_{i<j} (φ_ii φ_jj − φ_ij²) as a real field, from the modes of φ."""
    hessian = mesh.c2r_derivatives(potential, HESSIAN, four_point)
    source = memory.empty(mesh.cells.shape, mesh.dtype)
    threads.sweep(_source, *map(numbers, hessian), numbers(source))

    def pullback(source_bar: np.ndarray) -> np.ndarray:
        hessian_bar = [hessian.pop(0) for _ in HESSIAN]
        threads.sweep(_source_pullback, *map(numbers, hessian_bar), numbers(source_bar))
        del source_bar
        return mesh.r2c_derivatives(hessian_bar, HESSIAN, four_point)

    return source, pullback


def second_order_source(
    mesh: Mesh, potential: np.ndarray, four_point: bool = False
) -> tuple[np.ndarray, Pullback]:
    """The modes of the same."""
    source, back = second_order_field(mesh, potential, four_point)
    return mesh.r2c(source), lambda source_bar: back(mesh.c2r(source_bar))


class Flow(NamedTuple):
    """Components of the vector field (ik/k²) (first × s + second × source)."""

    first: float
    second: float
    components: Sequence[Orders] = GRADIENT


def flows(
    mesh: Mesh, linear: np.ndarray, wanted: Sequence[Flow], four_point: bool = False
) -> tuple[list[list[np.ndarray]], Callable[[Sequence[Sequence[np.ndarray]]], np.ndarray]]:
    """Displacements or velocities, which share one second-order source."""
    source = back = None
    if any(flow.second for flow in wanted):
        source, back = second_order_source(mesh, over_k2(mesh, [(1.0, linear)]), four_point)
    fields = []
    for flow in wanted:
        terms = [(flow.first, linear)] + ([] if source is None else [(flow.second, source)])
        fields.append(mesh.c2r_derivatives(over_k2(mesh, terms), flow.components, four_point))

    def pullback(fields_bar: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        pairs = [
            (flow, mesh.r2c_derivatives(bar, flow.components, four_point))
            for flow, bar in zip(wanted, fields_bar, strict=True)
        ]
        terms = [(flow.first, bar) for flow, bar in pairs]
        if back is not None:
            terms.append((1.0, back(over_k2(mesh, [(flow.second, bar) for flow, bar in pairs]))))
        return over_k2(mesh, terms)

    return fields, pullback


@dataclass(frozen=True)
class LPT:
    """Implements `Dynamics`: Zel'dovich's approximation (order 1), or 2LPT."""

    order: int

    def __call__(
        self, mesh: Mesh, linear: np.ndarray, epoch: Epoch
    ) -> tuple[Motion, Callable[[Motion], np.ndarray]]:
        cosmology, a = epoch.cosmology, epoch.a
        second = _second_order(cosmology, a) if self.order == 2 else 0.0
        faster = cosmology.growth_rate2(a) / cosmology.growth_rate(a)
        if epoch.cone:
            return _on_cone(mesh, linear, epoch, second, faster)
        wanted = [Flow(1.0, second)]
        if epoch.axis is not None:
            wanted.append(Flow(1.0, faster * second, [GRADIENT[epoch.axis]]))
        fields, back = flows(mesh, linear, wanted)

        def pullback(bar: Motion) -> np.ndarray:
            return back([bar.displacement] + ([] if bar.velocity is None else [[bar.velocity]]))

        return Motion(fields[0], None if epoch.axis is None else fields[1][0]), pullback


def _second_order(cosmology: Cosmology, a: float) -> float:
    """D₂ / D². For ΛCDM it is the fit of Bouchet et al. (1995), with which stored fits were made."""
    if cosmology.has_lambda and not cosmology.m_nu:
        return 3 / 7 * cosmology.matter_fraction(a) ** (-1 / 143)
    plain = Cosmology(cosmology.omega_m)
    exact, of_plain = (each.growth2(a) / each.growth(a) ** 2 for each in (cosmology, plain))
    return _second_order(plain, a) * exact / of_plain


def _on_cone(
    mesh: Mesh, linear: np.ndarray, epoch: Epoch, second: float, faster: float
) -> tuple[Motion, Callable[[Motion], np.ndarray]]:
    """The two orders grow differently, so they are transformed apart, and mixed on each node."""
    (first, other), back = flows(mesh, linear, [Flow(1.0, 0.0), Flow(0.0, second)])
    growth, rate = growth_on_nodes(mesh, epoch)
    for pair in zip(first, other, strict=True):
        threads.sweep(_mix, *map(numbers, (*pair, growth, rate)), mesh.dtype.type(faster))

    def pullback(bar: Motion) -> np.ndarray:
        velocities = bar.velocities or [memory.zeros(mesh.cells.shape, mesh.dtype) for _ in range(3)]
        for parts in zip(bar.displacement, velocities, first, other, strict=True):
            threads.sweep(_mix_pullback, *map(numbers, (*parts, growth, rate)), mesh.dtype.type(faster))
        return back([first, other])

    return Motion(first, None, other), pullback


@lru_cache(maxsize=1)
def growth_on_nodes(mesh: Mesh, epoch: Epoch) -> list[np.ndarray]:
    assert epoch.cone is not None
    return [epoch.cone.spread(mesh, table) for table in epoch.growth()]


@kernel
def _mix(first: np.ndarray, second: np.ndarray, growth: np.ndarray, rate: np.ndarray, faster: float) -> None:
    """Replace the two orders by the displacement and the velocity."""
    for i in range(first.size):
        one, two = growth[i] * first[i], growth[i] * growth[i] * second[i]
        first[i], second[i] = one + two, rate[i] * (one + faster * two)


@kernel
def _mix_pullback(
    moved: np.ndarray, speed: np.ndarray, first: np.ndarray, second: np.ndarray, growth: np.ndarray,
    rate: np.ndarray, faster: float
) -> None:  # fmt: skip
    for i in range(first.size):
        x, v = moved[i], rate[i] * speed[i]
        first[i], second[i] = growth[i] * (x + v), growth[i] * growth[i] * (x + faster * v)


@kernel
def _source(
    xx: np.ndarray, yy: np.ndarray, zz: np.ndarray, xy: np.ndarray, xz: np.ndarray, yz: np.ndarray,
    out: np.ndarray
) -> None:  # fmt: skip
    for i in range(out.size):
        out[i] = xx[i] * (yy[i] + zz[i]) + yy[i] * zz[i] - xy[i] * xy[i] - xz[i] * xz[i] - yz[i] * yz[i]


@kernel
def _source_pullback(
    xx: np.ndarray, yy: np.ndarray, zz: np.ndarray, xy: np.ndarray, xz: np.ndarray, yz: np.ndarray,
    bar: np.ndarray,
) -> None:  # fmt: skip
    """Replace each component of the Hessian by the gradient with respect to it."""
    # Two loops: with all arrays in one, the compiler's checks for overlap defeat vectorisation.
    for i in range(bar.size):
        x, y, z = bar[i] * xx[i], bar[i] * yy[i], bar[i] * zz[i]
        xx[i], yy[i], zz[i] = y + z, x + z, x + y
    for i in range(bar.size):
        twice = -(bar[i] + bar[i])
        xy[i], xz[i], yz[i] = twice * xy[i], twice * xz[i], twice * yz[i]
