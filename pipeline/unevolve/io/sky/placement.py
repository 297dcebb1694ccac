"""Where a survey's box is on the sky: its origin, and how it is turned."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from unevolve.config.sections import BoxSection


def axes_of(rotation: tuple[float, float, float] | np.ndarray) -> np.ndarray:
    """The box's x, y and z as rows of equatorial unit vectors.

    x points to the RA and Dec that `rotation` starts with. y points east and z north there, until they are
    rolled about x, from y toward z, by its third angle. All are in degrees.
    """
    (ca, cd, cr), (sa, sd, sr) = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
    east, north = np.array([-sa, ca, 0]), np.array([-sd * ca, -sd * sa, cd])
    return np.array([[cd * ca, cd * sa, sd], cr * east + sr * north, cr * north - sr * east])


@dataclass(frozen=True)
class Placement:
    """Vectors are [..., 3]. The origin is along the box's own axes, in Mpc/h."""

    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    rotation: tuple[float, float, float] | None = None
    #: A periodic box has none.
    has_observer: bool = field(default=True, compare=False)

    @classmethod
    def of(cls, box: BoxSection) -> Placement:
        return cls(box.origin or (0.0, 0.0, 0.0), box.rotation, has_observer=bool(box.origin))

    @cached_property
    def axes(self) -> np.ndarray:
        """A vector along the box's axes, such as a velocity, is equatorial as `vector @ axes`."""
        return axes_of(self.rotation or (0, 0, 0))

    def to_box(self, equatorial: np.ndarray) -> np.ndarray:
        """Positions as the observer sees them, measured from node (0, 0, 0) along the box's axes."""
        return (equatorial @ self.axes.T if self.rotation else equatorial) - self.origin

    def to_sky(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `to_box`."""
        return (positions + self.origin) @ self.axes if self.rotation else positions + self.origin
