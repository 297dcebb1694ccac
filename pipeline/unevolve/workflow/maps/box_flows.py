"""The velocities of a periodic box at observed positions, and how well they follow the truth on its mocks.

A sample differs from the estimate by what the fit of one mock has missed, so it stands for the truth.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from unevolve.forward.dynamics import Epoch
from unevolve.forward.sighted import sighted_in_box
from unevolve.mesh.algebra import mean
from unevolve.mesh.protocol import Mesh


class BoxFlows(NamedTuple):
    #: Real fields: along each axis in km/s, the error along the line of sight, and δ.
    velocity: list[np.ndarray]
    error: np.ndarray
    delta: np.ndarray
    #: Along the line of sight, by mass: r = ⟨v_true v⟩ / (σ_true σ), and the rms σ_true in km/s.
    correlation: float
    true_rms: float


def box_flows(
    mesh: Mesh, found: np.ndarray, samples: Iterable[np.ndarray], epoch: Epoch, axis: int, unseen: float
) -> BoxFlows:
    """Collective.

    Args:
        mesh: The run's.
        found: The MAP's linear modes.
        samples: Those of each sample.
        epoch: Its `axis` is None for data in real space.
        axis: The line of sight.
        unseen: The variance of motions that the mesh does not resolve, in (km/s)².
    """
    best, moments = sighted_in_box(mesh, found, epoch, axis), []
    own = best.velocity[axis]
    for linear in samples:
        true = sighted_in_box(mesh, linear, epoch, axis)
        speed = true.velocity[axis]
        products = own**2, own * speed, speed**2
        moments.append([mean(mesh, true.mass * product) for product in products])
    of_own, cross, of_true = np.mean(moments, axis=0)
    missed = of_true - 2 * cross + of_own
    # The same spread as in the errors, so that the two agree.
    true_rms = np.sqrt(of_true + mean(mesh, best.mass * best.dispersion) + unseen)
    return BoxFlows(
        velocity=best.velocity,
        error=np.sqrt(best.dispersion + float(missed + unseen)),
        delta=best.delta,
        correlation=float(cross / (true_rms * np.sqrt(of_own))),
        true_rms=float(true_rms),
    )
