"""Puts a mock survey's tracers where the fiducial cosmology would, given their redshifts.

A tracer at the true distance X is listed at r = χ_fiducial(z(X)). That stretches the pattern by different
factors along and across the line of sight (Alcock & Paczyński 1979), which is how distances are measured.

Gravity has no scale of its own. So the stretch that is the same each way is made by drawing the universe
smaller or larger, with the same phases, and particles are moved only by the rest. Two mocks that differ in
their distances then have their structure in nearly the same places, and their difference has little noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unevolve.config.parameters import DILATIONS
from unevolve.cosmology.model import Cosmology
from unevolve.forward.parameters import Parameters
from unevolve.mesh.algebra import mean
from unevolve.mesh.box import along
from unevolve.mesh.protocol import Mesh, Particles

_NODES = 2048


@dataclass(frozen=True, eq=False)
class Placing:
    """r(X) as a table, for X in the box's units: one of those is `scale` true Mpc/h."""

    origin: np.ndarray
    scale: float
    true: np.ndarray
    listed: np.ndarray

    @classmethod
    def of(cls, values: Parameters) -> Placing | None:
        """None where distances are the fiducial's, or are not among what is estimated."""
        frame, truth, placement = values.frame, values.cosmology, values.geometry.placement
        if not placement or not frame.measures_distances:
            return None
        fiducial, (parallel, across) = Cosmology.of(frame.cosmology), (values[name] for name in DILATIONS)
        if (truth, parallel, across) == (fiducial, 1, 1):
            return None
        origin, size = np.array([placement.origin, frame.box.size])
        redshift = frame.cosmology.redshift
        listed = np.linspace(0, 1.5 * np.linalg.norm(np.maximum(abs(origin), abs(origin + size))), _NODES)
        middle = float(truth.comoving_distance(redshift))
        true = across * middle + parallel * (truth.comoving_distance(fiducial.redshift_at(listed)) - middle)
        scale = across * middle / float(fiducial.comoving_distance(redshift)) if redshift else 1.0
        return cls(origin, scale, true / scale, listed)

    def __call__(self, positions: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """How far the points at these coordinates in the box move; and by what factor their volume grows."""
        seen = [x + float(offset) for x, offset in zip(positions, self.origin, strict=True)]
        distance = np.maximum(np.sqrt(seen[0] ** 2 + seen[1] ** 2 + seen[2] ** 2), 1.0)
        ratio = np.interp(distance, self.true, self.listed) / distance
        growth = ratio**2 * np.interp(distance, self.true, np.gradient(self.listed, self.true))
        excess = (ratio - 1).astype(distance.dtype)
        return [x * excess for x in seen], growth.astype(distance.dtype)


def placed(
    source: Mesh, particles: Particles | None, mass: np.ndarray | None, values: Parameters
) -> tuple[Particles | None, np.ndarray | None, float]:
    """The particles as a catalogue would list them, and masses that keep their density even.

    The last value is the masses' mean gain, which shot noise that is drawn on them must gain too.
    """
    if particles is None or (placing := Placing.of(values)) is None:
        return particles, mass, 1.0
    starts = (along(axis, q).astype(source.dtype) for axis, q in enumerate(particles.origin))
    moves, growth = placing([q + d for q, d in zip(starts, particles.displacement, strict=True)])
    moved = [d + move for d, move in zip(particles.displacement, moves, strict=True)]
    return (
        replace(particles, displacement=moved),
        growth if mass is None else mass * growth,
        mean(source, growth),
    )
