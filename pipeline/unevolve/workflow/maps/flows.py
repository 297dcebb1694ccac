"""A survey's best velocities and densities at each observed redshift, with their errors.

The estimate is the MAP's, so it has none of the samples' noise. The errors are those that the same estimate
makes on the samples' mocks, averaged over neighbouring places.
"""

import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterable
from typing import TypedDict

import numpy as np

from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.flows.velocities import fit_shares, linear_speed
from unevolve.forward.dynamics import Epoch
from unevolve.forward.sighted import along_sight, blurred, sight_lines, sighted
from unevolve.io.sky.coordinates import directions
from unevolve.io.sky.masks import HealpixMask, sampled
from unevolve.mesh.algebra import mean
from unevolve.mesh.paint.points import read_points
from unevolve.mesh.protocol import Mesh
from unevolve.survey.probe import Probe
from unevolve.survey.sky.selection import Sky

FORMAT = 1
GROUPS_FILE = "groups.npz"
#: The Gaussian radius, in cells, over which squared errors are averaged.
_AVERAGING = 3.0
#: The places between which the errors' correlation is measured.
_PLACES = 600
#: Rows are flagged by pixels of half a degree.
_NSIDE = 128


class Flows(TypedDict):
    """What `query` needs beside the fields. Speeds are rms along one axis, in km/s."""

    format: int
    #: The survey's limits in Mpc/h.
    near: float
    far: float
    #: From modes that are smaller than the mesh's cells, and larger than the box; and from all.
    unresolved: float
    external: float
    prior_speed: float
    prior_delta: float
    #: Of `estimator.flows.velocities.correlations`, and the share of the variance at each.
    lengths: list[float]
    shares: list[float]
    #: The mean number of galaxies in a (Mpc/h)³ where the field `selection` is 1.
    density: float
    #: Which nested HEALPix pixels were observed: bits, deflated, in base 64.
    footprint: str


def footprint_of(flows: Flows) -> HealpixMask:
    return HealpixMask(np.unpackbits(np.frombuffer(zlib.decompress(b64decode(flows["footprint"])), np.uint8)))


def _packed(sky: Sky) -> str:
    seen = sampled(lambda vectors: sky.completeness(vectors) > 0, _NSIDE) > 0
    return b64encode(zlib.compress(np.packbits(seen).tobytes())).decode()


def flow_fields(
    probe: Probe,
    found: np.ndarray,
    pairs: Iterable[tuple[np.ndarray, np.ndarray]],
    epoch: Epoch,
    power: PowerSpectrum,
) -> tuple[dict[str, np.ndarray], Flows]:
    """From the MAP's modes; and `pairs` of modes: a possible truth, and the estimate that goes with it."""
    mesh, sky = probe.mesh, probe.sky
    assert sky is not None
    sight, radius = sight_lines(mesh, epoch), _AVERAGING * max(mesh.box.cell_size)
    seen = _places(sky)
    places, misses, prior_delta = sky.placement.to_box(seen), [], []
    mass, of_speed, of_delta = np.zeros((3, *mesh.cells.shape), mesh.dtype)
    for pair in pairs:
        true, own = (sighted(mesh, linear, epoch) for linear in pair)
        miss = along_sight(true.velocity, sight) - along_sight(own.velocity, sight)
        misses.append(read_points(mesh, miss, places))
        mass += true.mass
        of_speed += true.mass * miss**2
        of_delta += true.mass * ((true.delta - own.delta) / _scale(own.delta)) ** 2
        prior_delta.append(mean(mesh, true.mass * true.delta**2))

    def averaged(squares: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        total, weight = (blurred(mesh, each * where, radius) for each in (squares, mass))
        return np.maximum(total / np.maximum(weight, 1e-6), 1e-6)

    # A density's error jumps at the survey's edge, and a velocity's does not.
    of_delta = np.where(
        probe.seen, averaged(of_delta, probe.seen), averaged(of_delta, np.logical_not(probe.seen))
    )
    best, of_speed = sighted(mesh, found, epoch), averaged(of_speed)
    fields = {f"flow_{axis}": part for axis, part in zip("xyz", best.velocity, strict=True)}
    fields |= {"flow_variance": of_speed, "flow_mass": best.mass}
    fields["flow_dispersion"] = best.dispersion
    fields |= {"delta": best.delta, "delta_variance": of_delta * _scale(best.delta) ** 2}
    fields["selection"] = np.asarray(probe.selection, mesh.dtype)

    lengths = max(mesh.box.cell_size) * 2.0 ** np.arange(np.log2(max(mesh.box.shape)))
    pulls = np.array(misses) / np.sqrt(read_points(mesh, of_speed, places))
    speed = epoch.cosmology.speed_per_length(epoch.a) * epoch.cosmology.growth_rate(epoch.a)
    return fields, Flows(
        format=FORMAT,
        near=float(sky.near),
        far=float(sky.far),
        unresolved=unresolved_speed(mesh, power, speed),
        external=linear_speed(power, speed, high=_sphere_of(2 * np.pi / mesh.box.volume ** (1 / 3))),
        prior_speed=linear_speed(power, speed),
        prior_delta=float(np.sqrt(np.mean(prior_delta))),
        lengths=lengths.tolist(),
        shares=fit_shares(seen, pulls, lengths.tolist()).tolist(),
        density=probe.count_density,
        footprint=_packed(sky),
    )


def _scale(delta: np.ndarray) -> np.ndarray:
    """How the error of a density grows with it, as that of a count does."""
    return np.sqrt(np.maximum(1 + delta, 0.1))


def _sphere_of(side: float) -> float:
    """The radius of the sphere with a cube's volume."""
    return side * (3 / (4 * np.pi)) ** (1 / 3)


def unresolved_speed(mesh: Mesh, power: PowerSpectrum, speed: float) -> float:
    """The rms along one axis from modes that are smaller than the cells. `speed` is a H f."""
    return linear_speed(
        power, speed, low=_sphere_of(2 * np.pi * (mesh.box.cells / mesh.box.volume) ** (1 / 3))
    )


def _places(sky: Sky) -> np.ndarray:
    """Random places, spread as the survey's galaxies are, as the observer sees them."""
    rng, profile = np.random.default_rng(0), sky.profile_of_mocks
    longitude, sine = rng.uniform([0, -1], [360, 1], (400 * _PLACES, 2)).T
    sight = directions(longitude, np.degrees(np.arcsin(sine)))
    sight = sight[sky.completeness(sight) > 0][:_PLACES]
    return (
        sight * np.interp(rng.random(len(sight)) * profile.below[-1], profile.below, profile.edges)[:, None]
    )
