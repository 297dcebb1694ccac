"""A survey's density as a function of distance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.tables import read_table
from unevolve.mesh.protocol import Mesh

_SPANS, _STIFFNESS = 5, 30.0
#: A shell is at least half a cell thick, and is expected to hold this many tracers.
_FEWEST_IN_SHELL = 200
_REDSHIFT_NAMES = ("z", "redshift", "zcen", "zmid")
_DENSITY_NAMES = ("nbar", "nz", "n", "n_z", "density", "nbar_z")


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
        penalty, terms = (
            _STIFFNESS * bends.T @ bends,
            np.full(_SPANS + 3, np.log(counts.sum() / volumes.sum())),
        )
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

    @property
    def limits(self) -> tuple[float, float]:
        first, last = np.flatnonzero(self.density)[[0, -1]]
        return float(self.distance[max(first - 1, 0)]), float(
            self.distance[min(last + 1, len(self.distance) - 1)]
        )

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        return np.interp(distance, self.distance, self.density)


def read_nz(path: str, fiducial: Cosmology) -> Table:
    """Redshift and comoving number density. BOSS and DESI put each bin's limits between the two."""
    table = read_table(path)
    numeric = np.flatnonzero(table.layout.numeric).tolist()
    rows = table.columns(numeric)

    def named(words: tuple[str, ...], otherwise: int) -> int:
        labels = [[names[i] for i in numeric] for names in table.layout.labels]
        return next((names.index(word) for names in labels for word in words if word in names), otherwise)

    bracketed = rows.shape[1] > 3 and np.all((rows[:, 1] <= rows[:, 0]) & (rows[:, 0] <= rows[:, 2]))
    z, column = named(_REDSHIFT_NAMES, 0), named(_DENSITY_NAMES, 3 if bracketed else 1)
    if (
        len(rows) < 2
        or column >= rows.shape[1]
        or rows[:, [z, column]].min() < 0
        or not rows[:, column].any()
    ):
        raise InputError(f"{path} must have two or more rows of redshift and number density, not below zero")
    rows = rows[np.argsort(rows[:, z])]
    return Table(fiducial.comoving_distance(rows[:, z]), rows[:, column])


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
