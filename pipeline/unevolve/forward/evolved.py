"""What a linear field has become at the data's redshift, by 2LPT: its matter's density and velocity."""

import numpy as np

from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import lattice
from unevolve.forward.gravity.lpt import Flow, flows
from unevolve.mesh.protocol import Mesh

#: Keeps the velocity of an empty cell finite.
_LEAST_DENSITY = 1e-3


def displaced(
    mesh: Mesh, linear: np.ndarray, cosmology: Cosmology, given_at: float, wanted_at: float
) -> list[list[np.ndarray]]:
    """Displacements in Mpc/h and peculiar velocities in km/s, from modes at another scale factor."""
    a = wanted_at
    first = cosmology.growth(a) / cosmology.growth(given_at)
    second = cosmology.growth2(a) / cosmology.growth(given_at) ** 2
    speed = cosmology.speed_per_length(a)
    rates = Flow(speed * cosmology.growth_rate(a) * first, speed * cosmology.growth_rate2(a) * second)
    return flows(mesh, linear, [Flow(first, second), rates])[0]


def evolved_fields(mesh: Mesh, linear: np.ndarray, cosmology: Cosmology, a: float) -> dict[str, np.ndarray]:
    """δ in real space, and the mass-weighted velocity along each axis, both painted with TSC."""
    displacement, velocity = displaced(mesh, linear, cosmology, a, a)
    particles = mesh.route(lattice(mesh, displacement), "tsc")
    density = particles.paint()
    floor = np.maximum(density, _LEAST_DENSITY)
    return {"density": density - 1} | {
        f"velocity_{axis}": particles.paint(v) / floor for axis, v in zip("xyz", velocity, strict=True)
    }
