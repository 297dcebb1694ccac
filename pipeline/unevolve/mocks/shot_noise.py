"""The shot noise of a sparse tracer: draws of it for mocks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri, pdtr

from unevolve.forward.memo import AFRESH, Memo
from unevolve.forward.parameters import Parameters
from unevolve.mesh import memory, threads
from unevolve.mesh.algebra import add_to, combine, mean, numbers, product
from unevolve.mesh.box import Shape, along
from unevolve.mesh.compiled import kernel
from unevolve.mesh.fourier import radial, wavenumbers
from unevolve.mesh.protocol import Assignment, Mesh, Particles
from unevolve.mesh.random import Seed, uniform_sites, white_modes
from unevolve.mocks.distances import placed
from unevolve.survey.probe import Probe, cic_shot_power
from unevolve.survey.redshift_errors import copies
from unevolve.survey.selection import Window

#: Above this mean, Poisson's distribution is taken to be Gauss's.
_MANY = 1e4
#: In Mpc/h: how far satellites are strewn along the line of sight, at about 500 km/s.
_FINGER = 5.0
#: The greatest skewness of the noise, over Poisson's.
_HEAVIER = 2.0


def sample(
    probe: Probe,
    seed: Seed,
    source: Mesh,
    particles: Particles | None,
    mass: np.ndarray | None,
    values: Parameters,
    sites: Shape | None = None,
    memo: Memo = AFRESH,
    earlier: Sequence[tuple[Probe, Seed]] = (),
) -> np.ndarray | None:
    """1 + δ of a simulation as a survey finds it before smoothing; None if that is its full density.

    Without particles, `mass` is 1 + δ on the mesh. `values` set the power of the shot noise. It is drawn
    on the lattice `sites`, by default that of the particles. It may share some of the `earlier` tracers'.
    """
    mesh, number_density = probe.mesh, probe.number_density
    if number_density is None and probe.selection is None:
        return None
    particles, mass, stretched = placed(source, particles, mass, values)
    routed = None if particles is None else mesh.route(particles, "cic")
    name, seen = probe.tracer.name, None
    fingers = values[f"{name}.fingers_of_god"] if probe.frame.redshift_space else 0.0
    if probe.window and particles and routed:
        seen = memo(("seen", name), partial(probe.window.seen, particles))
        density = np.zeros(mesh.cells.shape, mesh.dtype)
        for number, (share, moved) in enumerate(copies(probe, particles)):
            own, there = routed, seen
            if moved is not particles:
                own, there = mesh.route(moved, "cic"), probe.window.seen(moved)
            painted = own.paint(there if mass is None else there * mass)
            readouts: dict = memo(("fingers", name, number), dict)
            density += share * _within_survey(probe.window, moved, mass, fingers, painted, readouts)
    else:
        density = np.asarray(mass) if routed is None else routed.paint(mass)
    if number_density is None:
        if probe.tracer.counted:
            return 1 + probe.contrast_of_counts(density * np.asarray(probe.selection))
        return 1 + probe.contrast(density - 1)

    amplitude, follows = values[f"{name}.noise_amplitude"], probe.frame.tracer_model
    power = probe.unclustered_power(amplitude)
    shape = _stochasticity(mesh, values, name) if follows else None
    shares = _shares([*earlier, (probe, seed)], values)
    if particles is None or routed is None:
        own = cic_shot_power(mesh) / number_density
        power = power + (own if shape is None else own * shape)
        shot = combine([(share, gaussian_noise(mesh, each, power)) for share, _, each in shares])
    else:
        x, y, z = source.box.shape if sites is None or source is mesh else map(min, sites, source.box.shape)
        draws = [
            (
                share * math.sqrt(of.number_density / number_density),
                _skewed(each, source, (x, y, z), of.number_density, values, of.tracer.name, memo),
            )
            for share, of, each in shares
            if of.number_density
        ]
        draw = combine(draws) if len(draws) > 1 else draws[0][1]
        tracked = _tracked(source, mass, values[f"{name}.noise_tracking"]) if follows else None
        shot = sampling_error(source, routed, draw, tracked, seen) * math.sqrt(stretched)
        shot = shot / np.sqrt(np.maximum(probe.window.coverage, 1e-3)) if probe.window else shot
        shot = shot if shape is None else mesh.c2r(product(mesh.r2c(shot), np.sqrt(shape)))
        shot += gaussian_noise(mesh, (*seed, 1), power, memo) if np.ndim(power) else 0
    if (damping := values.damping(mesh, name)) is not None:
        # The model goes on to damp all that is painted, but random motions leave shot noise white.
        shot = mesh.c2r(product(mesh.r2c(shot), 1 / damping))
    selection = 1.0 if probe.selection is None else probe.selection
    return 1 + probe.contrast_of_counts(selection * density + np.sqrt(amplitude * selection) * shot)


def _shares(tracers: Sequence[tuple[Probe, Seed]], values: Parameters) -> list[tuple[float, Probe, Seed]]:
    """How much of each tracer's own draw is in the last one's noise, at unit variance.

    Each has the correlation ρ with the one before: εᵢ = ρᵢ εᵢ₋₁ + √(1 − ρᵢ²) ηᵢ. For nested samples that is
    exact, with ρ² the ratio of their numbers.
    """
    shares: list[tuple[float, Probe, Seed]] = []
    for probe, seed in tracers:
        if probe.number_density:
            rho = values[f"{probe.tracer.name}.noise_correlation"] if shares else 0.0
            shares = [(rho * share, of, each) for share, of, each in shares if rho]
            shares.append((math.sqrt(max(1 - rho**2, 0)), probe, seed))
    return shares


def _within_survey(
    window: Window,
    particles: Particles,
    mass: np.ndarray | None,
    fingers: float,
    painted: np.ndarray,
    readouts: dict[float, list[np.ndarray]],
) -> np.ndarray:
    """The mean 1 + δ of the part of each cell that the survey covers, given what its particles paint.

    Fingers of God of this variance are three copies along the line of sight, as in Gauss–Hermite quadrature.
    `readouts` keeps the completeness at the outer two, for the last `fingers` that these particles had.
    """
    if fingers:
        if fingers not in readouts:
            readouts.clear()
        seen = readouts.setdefault(fingers, [])
        share = math.copysign(1 / 6, fingers)
        painted = painted * (1 - 2 * share)
        for side, sign in enumerate((-1, 1)):
            moved = _moved_outward(particles, window.origin, sign * math.sqrt(3 * abs(fingers)))
            if side == len(seen):
                seen.append(window.seen(moved))
            masses = seen[side] if mass is None else product(seen[side], mass)
            add_to(painted, share, window.mesh.route(moved, "cic").paint(masses))
    return painted / np.maximum(window.coverage, 1e-3)


def _moved_outward(particles: Particles, corner: np.ndarray, step: float) -> Particles:
    """By `step` Mpc/h, away from an observer who sees node (0, 0, 0) at `corner`."""
    before, real = particles.displacement, particles.displacement[0].dtype
    x, y, z = ((start + offset).astype(real) for start, offset in zip(particles.origin, corner, strict=True))
    after = [memory.empty_like(each) for each in before]

    def move(i: slice) -> None:
        _outward(x[i], y, z, real.type(step), *(tuple(part[i] for part in each) for each in (before, after)))

    threads.shares(move, len(x), before[0].size)
    return replace(particles, displacement=after)


def _stochasticity(mesh: Mesh, values: Parameters, tracer: str) -> np.ndarray:
    """The power of the shot noise in each mode, over Poisson's."""
    level, slope = values[f"{tracer}.stochasticity"], values[f"{tracer}.stochasticity_k2"]
    shape = radial(mesh, lambda k: level + slope * k**2)
    if anisotropic := values[f"{tracer}.stochasticity_mu2"]:
        square = along(values.frame.axis, (wavenumbers(mesh)[values.frame.axis] * _FINGER) ** 2)
        shape += (anisotropic * square / (1 + square)).astype(mesh.dtype)
    return np.maximum(shape, 0)


def _skewed(
    seed: Seed, source: Mesh, sites: Shape, density: float, values: Parameters, tracer: str, memo: Memo
) -> np.ndarray:
    """`tracers_drawn`; or, if `noise_skewness` is given, a draw with that many times its third moment.

    That is a mixture of rarer, heavier tracers and of Gaussian noise, and so is smooth in the parameter.
    """
    if not {"noise_skewness", f"{tracer}.noise_skewness"} & values.given.keys():
        return memo(("draw", *seed), lambda: tracers_drawn(seed, source, sites, density))
    rare = memo(("rare", *seed), lambda: tracers_drawn(seed, source, sites, density / _HEAVIER**2))
    smooth = memo(("smooth", *seed), lambda: tracers_drawn((*seed, 2), source, sites, density, gaussian=True))
    share = (values[f"{tracer}.noise_skewness"] / _HEAVIER) ** (1 / 3)
    return combine([(share / _HEAVIER, rare), (math.sqrt(1 - share**2), smooth)])


def _tracked(source: Mesh, mass: np.ndarray | None, tracking: float) -> np.ndarray | None:
    """What the noise's variance follows: the tracer's weight by this share, and the matter by the rest."""
    if mass is None or tracking == 1:
        return mass
    positive = np.maximum(mass, 0)
    return 1 - tracking + positive * (tracking / mean(source, positive))


def poisson_deviations(uniform: np.ndarray, expected: float) -> np.ndarray:
    """N / expected − 1, where N is the Poisson number at each of the quantiles `uniform`."""
    if expected > _MANY:
        return ndtri(uniform) / math.sqrt(expected)
    cumulative = pdtr(np.arange(math.ceil(expected + 10 * math.sqrt(expected) + 30)), expected)
    deviations, flat = np.empty(uniform.shape), uniform.ravel()
    threads.shares(
        lambda i: _deviations(flat[i], cumulative, expected, numbers(deviations)[i]), flat.size, flat.size
    )
    return deviations


def tracers_drawn(
    seed: Seed, source: Mesh, sites: Shape, density: float, gaussian: bool = False
) -> np.ndarray:
    """What each particle's mass gains when `sites` have Poisson numbers of tracers, `density` in all.

    The tracers ride on the particle that starts nearest their site. Their number depends on the seed and the
    site alone, so an injection keeps the noise, and so does the same mock with more particles.
    """
    carriers, carried = [], []
    for axis, count in enumerate(sites):
        nearest = np.floor(np.arange(count) * (source.box.shape[axis] / count) + 0.5).astype(int)
        nearest -= source.cells.start[axis]
        here = np.flatnonzero((nearest >= 0) & (nearest < source.cells.shape[axis]))
        carriers.append(nearest[here])
        carried.append(here)
    expected = density * source.box.volume / math.prod(sites)
    uniform = uniform_sites(seed, *carried)
    deviations = ndtri(uniform) / math.sqrt(expected) if gaussian else poisson_deviations(uniform, expected)
    if sites == source.box.shape:
        return deviations.astype(source.dtype)
    mass = memory.zeros(source.cells.shape, source.dtype)
    mass[np.ix_(*carriers)] = deviations * (source.box.cells / math.prod(sites))
    return mass


def sampling_error(
    source: Mesh, routed: Assignment, draw: np.ndarray, weight: np.ndarray | None, seen: np.ndarray | None
) -> np.ndarray:
    """What δ gains by such a `draw`. `seen` is the completeness at each particle.

    The variance follows each particle's `weight`: unlike a count drawn at that mean, this changes smoothly
    with the field.
    """
    level = 1.0 if weight is None else mean(source, np.maximum(weight, 0, out=memory.empty_like(weight)))
    for share in (weight, seen):
        if share is not None:
            draw, before = memory.empty_like(draw), draw
            threads.sweep(_times_root, numbers(before), numbers(share), numbers(draw))
    return routed.paint(draw) / math.sqrt(level)


@kernel
def _outward(
    qx: np.ndarray, qy: np.ndarray, qz: np.ndarray, step: float, before: tuple, after: tuple
) -> None:
    place, stretch, one = np.empty((3, len(qz)), qz.dtype), np.empty_like(qz), qz.dtype.type(1)
    x, y, z = place[0], place[1], place[2]
    for i, j in np.ndindex(len(qx), len(qy)):
        dx, dy, dz = before[0][i, j], before[1][i, j], before[2][i, j]
        for k in range(len(qz)):
            x[k], y[k], z[k] = qx[i] + dx[k], qy[j] + dy[k], qz[k] + dz[k]
        for k in range(len(qz)):
            stretch[k] = step / np.sqrt(x[k] * x[k] + y[k] * y[k] + z[k] * z[k] + one)
        for axis in range(3):
            old, new, along_axis = before[axis][i, j], after[axis][i, j], place[axis]
            for k in range(len(qz)):
                new[k] = old[k] + stretch[k] * along_axis[k]


@kernel
def _deviations(uniform: np.ndarray, cumulative: np.ndarray, expected: float, out: np.ndarray) -> None:
    for i in range(uniform.size):
        # Most sites of a sparse tracer are empty.
        out[i] = (
            -1.0 if uniform[i] <= cumulative[0] else np.searchsorted(cumulative, uniform[i]) / expected - 1
        )


@kernel
def _times_root(values: np.ndarray, share: np.ndarray, out: np.ndarray) -> None:
    zero = share.dtype.type(0)
    for i in range(out.size):
        out[i] = values[i] * np.sqrt(max(share[i], zero))


def gaussian_noise(mesh: Mesh, seed: Seed, power: np.ndarray, memo: Memo = AFRESH) -> np.ndarray:
    """A real field with the given power in each mode, in (Mpc/h)³."""
    white = memo(("white", *seed), partial(white_modes, mesh, seed))
    return mesh.c2r(product(white, np.sqrt(power / mesh.box.volume).astype(mesh.dtype)))
