"""What a report compares between the data and their mocks: power spectra and counts in cells."""

import numpy as np

from unevolve.mesh.algebra import mean, product
from unevolve.mesh.fourier import radial
from unevolve.mesh.spectra import Binning
from unevolve.survey.probe import Probe

_BINS = 12
#: The edges of the histogram of 1 + δ. Its end bins take in all that lies beyond.
DENSITY_EDGES = np.geomspace(1 / 8, 8, 25)
#: A cell is a Gaussian of this radius in Mpc/h, or wide enough for the mesh and for this many tracers.
_RADIUS, _TRACERS_IN_CELL = 10.0, 10
#: A cell below this 1 + δ is empty.
_EMPTY = 0.1


def statistics(probe: Probe, data: np.ndarray) -> dict[str, object] | None:
    """Plain values, from the modes of a data vector; None for a map."""
    if probe.flat_axis is not None:
        return None
    mesh, fraction = probe.mesh, probe.observed_fraction
    bins = Binning(mesh, np.linspace(0, mesh.box.nyquist, _BINS + 1))
    used = np.flatnonzero(bins.modes[:-1])
    data = probe.tapered(data)
    along_sight = probe.geometry.quadrupole(mesh, data)
    zero, two, square = bins.power(data), bins.power(along_sight, data), bins.power(along_sight)
    # P₂² = 1/5 + (2/7) P₂ + (18/35) P₄.
    spectra = {"monopole": zero, "quadrupole": 5 * two, "hexadecapole": 17.5 * square - 5 * two - 3.5 * zero}

    volume = _TRACERS_IN_CELL / probe.number_density if probe.number_density else 0
    radius = max(_RADIUS, *mesh.box.cell_size, volume ** (1 / 3) / np.sqrt(2 * np.pi))
    window = radial(mesh, lambda k: np.exp(-((k * radius) ** 2) / 2))
    field, smooth = mesh.c2r(data), mesh.c2r(product(data, window))
    observed = np.broadcast_to(probe.seen, field.shape)
    if fraction < 1 or probe.footprint.selection is not None:
        smooth /= np.maximum(mesh.c2r(product(mesh.r2c(probe.taper()), window)), 1e-3)
    density = np.clip(1 + smooth[observed], DENSITY_EDGES[0], DENSITY_EDGES[-1])
    counts = mesh.comm.allreduce(np.histogram(density.astype(float), DENSITY_EDGES)[0])
    return {
        "k": bins.k[used].tolist(),
        "modes": (bins.modes[used] * fraction).tolist(),
        **{name: (values[used] / fraction).tolist() for name, values in spectra.items()},
        "radius": radius,
        "density_edges": DENSITY_EDGES.tolist(),
        "cells": (counts / counts.sum()).tolist(),
        "empty": mean(mesh, observed & (smooth < _EMPTY - 1)) / fraction,
        "thinnest": min(_thinnest_plane(probe, field, observed, axis) for axis in range(3)),
    }


def _thinnest_plane(
    probe: Probe, field: np.ndarray, observed: np.ndarray, axis: int
) -> tuple[float, str, float]:
    """The least mean 1 + δ of the well-observed planes across an axis; the axis; and the plane's place."""
    mesh, others = probe.mesh, tuple(other for other in range(3) if other != axis)
    sums = np.zeros((2, mesh.box.shape[axis]))
    sums[:, mesh.cells.slices[axis]] = (field * observed).sum(others, float), observed.sum(others)
    total, cells = mesh.comm.allreduce(sums)
    means = np.where(cells > cells.max() / 2, 1 + total / np.maximum(cells, 1), np.inf)
    return float(means.min()), "xyz"[axis], float(means.argmin() * mesh.box.cell_size[axis])
