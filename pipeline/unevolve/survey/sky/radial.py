"""A survey's density as a function of distance."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.tables.text import read_table
from unevolve.mesh.protocol import Mesh

_SPANS, _STIFFNESS = 5, 30.0
#: A shell is at least half a cell thick, and is expected to hold this many tracers.
_FEWEST_IN_SHELL = 200
#: Patterns for an n(z) table's columns, without case or punctuation. Of each kind, the likeliest are first.
_REDSHIFT = ("z", "redshift", "z(cen|mid).*")
_LOW = ("z(min|low?|1|left)",)
_HIGH = ("z(max|hi(gh)?|2|right|up.*)",)
_DENSITY = ("nbar", "nz", "n", "density", "nbarz", "numberdensity", "dndv")
_PER_REDSHIFT = (".*dndz.*", "pz?", "pdf")
_PER_BIN = (
    "(raw|weighted)?counts?.*",
    "n(bin|gals?|obj|tot|um|umber)",
    "n?(gals?)?(per)?(sq)?deg2?",
    "galaxies",
)


@dataclass(frozen=True, eq=False)
class Profile:
    """The weight of a catalogue between each two distances, in Mpc/h."""

    edges: np.ndarray
    weight: np.ndarray

    @property
    def limits(self) -> tuple[float, float]:
        first, last = np.flatnonzero(self.weight)[[0, -1]]
        return float(self.edges[first]), float(self.edges[last + 1])

    @property
    def below(self) -> np.ndarray:
        """The weight that is nearer than each edge."""
        return np.append(0, np.cumsum(self.weight))

    def smooth_density(self) -> Callable[[np.ndarray], np.ndarray]:
        """The density times the solid angle: a stiff spline in its logarithm, fitted to the counts."""
        near, far = self.limits
        used = (self.edges[:-1] >= near) & (self.edges[1:] <= far)
        centres, volumes = (self.edges[:-1] + self.edges[1:])[used] / 2, np.diff(self.edges**3)[used] / 3
        knots = near + (far - near) * np.arange(-3, _SPANS + 4) / _SPANS
        design, counts = BSpline.design_matrix(centres, knots, 3).toarray(), self.weight[used]
        bends = np.diff(np.eye(_SPANS + 3), 2, axis=0)
        penalty = _STIFFNESS * bends.T @ bends
        terms = np.full(_SPANS + 3, np.log(counts.sum() / volumes.sum()))
        for _ in range(50):
            rate = volumes * np.exp(design @ terms)
            step = np.linalg.lstsq(
                design.T * rate @ design + penalty, design.T @ (counts - rate) - penalty @ terms
            )[0]
            terms += step / max(1, np.abs(step).max())
        density = np.exp(design @ terms)
        return lambda distance: np.interp(distance, centres, density)


@dataclass(frozen=True, eq=False)
class Table:
    distance: np.ndarray
    density: np.ndarray
    #: What was made of the file, if it did not hold a density.
    note: str = ""

    @property
    def limits(self) -> tuple[float, float]:
        first, last = np.flatnonzero(self.density)[[0, -1]]
        return float(self.distance[max(first - 1, 0)]), float(
            self.distance[min(last + 1, len(self.distance) - 1)]
        )

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        return np.interp(distance, self.distance, self.density)


def read_nz(path: str, fiducial: Cosmology) -> Table:
    """Redshift and comoving number density; or counts or dN/dz, if their column's name says so.

    Bins may be given by their limits. BOSS and DESI put those between the middle and the density.
    """
    table = read_table(path)
    numeric = np.flatnonzero(table.layout.numeric).tolist()
    rows = table.columns(numeric)
    labels = [[re.sub(r"[\W_]", "", names[i]) for i in numeric] for names in table.layout.labels]

    def named(patterns: tuple[str, ...]) -> int | None:
        tried = ((i, p, name) for names in labels for p in patterns for i, name in enumerate(names))
        return next((i for i, pattern, name in tried if re.fullmatch(pattern, name)), None)

    z, low, high, width = named(_REDSHIFT), named(_LOW), named(_HIGH), rows.shape[1]
    bracketed = width > 3 and np.all((rows[:, 1] <= rows[:, 0]) & (rows[:, 0] <= rows[:, 2]))
    rising = rows[np.argsort(rows[:, 0])]
    abutting = width > 2 and len(rows) > 2 and np.allclose(rising[1:, 0], rising[:-1, 1], rtol=1e-3)
    if z is None and abutting and (low is None or high is None):
        low, high = 0, 1
    kinds = ((kind, named(kind)) for kind in (_DENSITY, _PER_REDSHIFT, _PER_BIN))
    otherwise = 3 if bracketed else 1 if low is None or high is None else max(low, high, z or 0) + 1
    kind, column = next(((kind, i) for kind, i in kinds if i is not None), (_DENSITY, otherwise))
    limits = None if low is None or high is None else rows[:, [low, high]]
    middle = limits.mean(axis=1) if z is None and limits is not None and not bracketed else rows[:, z or 0]
    if (
        len(rows) < 2
        or column >= width
        or min(middle.min(), rows[:, column].min()) < 0
        or not rows[:, column].any()
    ):
        raise InputError(f"{path} must have two or more rows of redshift and number density, not below zero")

    order = np.argsort(middle)
    middle, density, note = middle[order], rows[order, column], ""
    if kind != _DENSITY:
        steps = np.gradient(middle) if limits is None else np.ptp(limits[order], axis=1)
        near, far = fiducial.comoving_distance([middle - steps / 2, middle + steps / 2])
        density = density * (steps if kind == _PER_REDSHIFT else 1) / np.maximum(far**3 - near**3, 1e-30)
        held = "dN/dz" if kind == _PER_REDSHIFT else "counts"
        note = f"The n(z) table {path} holds {held} by its header, and is turned into a comoving density."
    if limits is not None and z is None and not bracketed:  # the first and the last bin count whole
        middle, density = np.r_[limits.min(), middle, limits.max()], np.pad(density, 1, "edge")
    return Table(fiducial.comoving_distance(middle), density, note)


def radial_shells(mesh: Mesh, distance: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each cell's shell. `expected` is its number of tracers."""
    steps = (distance / (min(mesh.box.cell_size) / 2)).astype(np.intp)
    count = 1 + max(mesh.comm.allgather(int(steps.max(initial=0))))
    totals = mesh.comm.allreduce(np.bincount(steps.ravel(), expected.ravel(), count))
    numbers, number, held, left = np.zeros(count, np.intp), 0, 0.0, totals.sum()
    for step, total in enumerate(totals):
        if held >= _FEWEST_IN_SHELL and left >= _FEWEST_IN_SHELL:
            number, held = number + 1, 0.0
        numbers[step], held, left = number, held + total, left - total
    return numbers[steps]


def levelled(mesh: Mesh, counts: np.ndarray, selection: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """`counts`, scaled in each shell to the sum of the selection there."""
    count = 1 + max(mesh.comm.allgather(int(shells.max(initial=0))))
    found, wanted = (
        mesh.comm.allreduce(np.bincount(shells.ravel(), f.ravel(), count)) for f in (counts, selection)
    )
    # A shell that is nearly empty is not blown up.
    return counts * (wanted / np.maximum(found, 0.05 * wanted * found.sum() / wanted.sum()))[shells]
