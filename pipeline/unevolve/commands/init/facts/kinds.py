"""All that a recipe may know of the data."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from unevolve.commands.init.request import Request
from unevolve.config.spectra import CosmologySection
from unevolve.io.catalogs.catalog import Catalog


@dataclass(frozen=True)
class Reading:
    """How much of a survey is used."""

    #: The survey ends where its density has fallen to this fraction of the usual.
    faintest: float = 0.1
    #: Whether a flux limit, groups and the frame of the redshifts are looked for, as velocities need.
    flux_limited: bool = False


@dataclass(frozen=True)
class Facts:
    request: Request
    #: By the file, and by --set.
    cosmology: CosmologySection
    #: In Mpc/h: the periodic box, or a survey's extent along the equatorial axes.
    size: np.ndarray
    #: None where neither the file nor --set fixes it.
    mesh: np.ndarray | None
    _: KW_ONLY
    #: False if the file shows that not all of the box is observed alike.
    uniform: bool = True


@dataclass(frozen=True, kw_only=True)
class Matter(Facts):
    """A mesh, a map or a snapshot; or, if not `measured`, a spectrum or a mask for simulated data."""

    measured: bool = True
    #: Whether the data stay without noise, are given some, or have their own.
    noise: Literal["none", "added", "own"]
    #: Along a side of the data's simulation, where that is known.
    particles: int | None = None


@dataclass(frozen=True, kw_only=True)
class Tracers(Facts):
    """Halos or galaxies, as points or as counts in cells."""

    #: In (h/Mpc)³. A survey's is averaged with each shell's FKP information as its weight.
    density: float
    has_masses: bool = False
    in_cells: bool = False
    #: The points, unless they are `in_cells`.
    catalog: Catalog | None = None

    @property
    def weighted_by_mass(self) -> bool:
        return self.has_masses or "data.mass" in self.request.keys


@dataclass(frozen=True, kw_only=True)
class Survey(Tracers):
    #: Points on its boundary, in Mpc/h from the observer.
    outline: np.ndarray
    redshift_range: tuple[float, float]
    #: Along the line of sight, in Mpc/h; and in (Mpc/h)³.
    depth: float
    volume: float
    #: For a flux limit: some shells' distances over that of the effective redshift, and their densities.
    shells: tuple[np.ndarray, np.ndarray] | None = None
    #: Whether it is one of several regions or redshift bins.
    is_part: bool = False

    @property
    def extent(self) -> float:
        """The length, in Mpc/h, that sets the width of its window in k."""
        return min(self.volume ** (1 / 3), 1.5 * self.depth)
