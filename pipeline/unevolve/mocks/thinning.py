"""Takes an even sample of halos or galaxies through a survey's selection."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from unevolve.forward.dynamics import sublattices
from unevolve.mesh.algebra import combine
from unevolve.mesh.paint.points import paint_points, read_at_home
from unevolve.mesh.random import Seed, uniform_items
from unevolve.mocks.distances import Placing
from unevolve.mocks.hod import Halos
from unevolve.mocks.shot_noise import gaussian_noise
from unevolve.mocks.universe import Universe
from unevolve.survey.probe import Probe
from unevolve.survey.redshift_errors import scattered


@dataclass(frozen=True, eq=False)
class Thinning:
    """A point is kept by chance, as the completeness and n(z) say, so the bias is the same everywhere."""

    probe: Probe
    #: That of the even sample: the survey's where it is densest.
    density: float
    #: The chance to be kept, on the window's mesh; and what it gives on the probe's.
    chance: np.ndarray
    expected: np.ndarray

    @staticmethod
    @lru_cache(maxsize=2)
    def of(probe: Probe) -> Thinning | None:
        """None in a periodic box. Collective."""
        if (window := probe.window) is None:
            return None
        mesh, fine, step = probe.mesh, window.fine, max(probe.mesh.box.cell_size)
        shell = (np.asarray(probe.geometry.distance(mesh)) / step).astype(int).ravel()
        shells = max(mesh.comm.allgather(shell.max(initial=0))) + 1
        counted, covered = (
            mesh.comm.allreduce(np.bincount(shell, np.ravel(np.asarray(each) * probe.seen), shells))
            for each in (probe.selection, window.coverage)
        )
        seen = np.flatnonzero(covered)
        distance = np.asarray(probe.geometry.distance(fine))
        level = window.completeness * np.interp(distance, (seen + 0.5) * step, counted[seen] / covered[seen])
        peak = max(mesh.comm.allgather(level.max(initial=0)))
        chance, painted = (level / peak).astype(mesh.dtype), []
        for even in sublattices(fine):
            painted.append((1 / 8, mesh.route(even, "cic").paint(fine.route(even, "cic").readout(chance))))
        return Thinning(probe, probe.count_density * float(peak), chance, combine(painted))

    def counts(self, points: Halos, weights: np.ndarray | None, universe: Universe, seed: Seed) -> np.ndarray:
        """The kept points' counts, in units in which their mean is the probe's selection."""
        probe, mesh = self.probe, self.probe.mesh
        assert probe.window
        position, weights = points.position, np.ones(len(points.name)) if weights is None else weights
        usual = mesh.comm.allreduce(weights.sum()) / mesh.box.cells
        # Galaxies of one halo share its name, and follow each other on one rank.
        order = np.argsort(points.name, kind="stable")
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order)) - np.searchsorted(points.name[order], points.name[order])
        items, origin = points.name * 2**16 + rank, probe.window.origin
        draw = uniform_items(seed, items)
        if probe.tracer.redshift_error:
            position = scattered(probe, position + origin, (*seed, 2), items) - origin
        if placing := Placing.of(universe.values):
            moves, growth = placing(list(position.T))
            position, weights = position + np.transpose(moves), weights * growth
        rows, chance = read_at_home(probe.window.fine, self.chance, np.c_[position, draw, weights])
        rows = rows[rows[:, 3] < chance]
        contrast = paint_points(mesh, rows[:, :3], rows[:, 4]) / (usual * np.maximum(self.expected, 1e-9))
        selection = np.asarray(probe.selection)
        of_randoms = (
            gaussian_noise(mesh, (*seed, 1), probe.unclustered_power()) if probe.footprint.randoms else 0
        )
        return selection * contrast + np.sqrt(selection) * of_randoms
