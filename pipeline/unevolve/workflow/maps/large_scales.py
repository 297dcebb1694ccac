"""A survey's largest scales, from linear theory in place of the MAP.

The most probable field is not the mean one. On mocks its largest scales give a false infall toward the
observer and too weak a bulk flow, which a linear filter of the same data does not.
"""

from collections.abc import Sequence

import numpy as np

from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.parameters import Parameters
from unevolve.mesh.algebra import mean
from unevolve.mesh.fourier import radial
from unevolve.survey.probe import Probe

#: The Gaussian radius in Mpc/h at which one estimate gives way to the other. On mocks of 2MRS, the velocities
#: are as good from 15 to 25.
RADIUS = 20.0


def with_linear_large_scales(
    found: np.ndarray,
    data: Sequence[np.ndarray],
    probes: Sequence[Probe],
    values: Parameters,
    power: PowerSpectrum,
) -> np.ndarray:
    """The modes of a MAP, `found`, mended by those of each tracer's data.

    Each cell has a Wiener filter of its own, Σ n g P d / (1 + Σ n g² P), with the gain g = D (b + f / 3).
    """
    mesh, (epoch, rate) = probes[0].mesh, values.kinematics()
    cone, signal = epoch.cone, float(power(1 / RADIUS))
    assert cone is not None
    (growth, rates), middle = (
        epoch.growth(),
        max(float(cone.fiducial.comoving_distance(1 / epoch.a - 1)), 1.0),
    )
    weighted, weights = np.zeros(mesh.cells.shape, mesh.dtype), np.ones(mesh.cells.shape, mesh.dtype)
    shell = (cone.positions(mesh)[1] / max(mesh.box.cell_size)).astype(np.intp)
    count = 1 + max(mesh.comm.allgather(int(shell.max(initial=0))))
    for probe, modes in zip(probes, data, strict=True):
        bias = values.bias(probe.tracer.name)
        linear = bias.linear * np.maximum(cone.distances / middle, 0.1) ** bias.slope
        gain = cone.spread(mesh, growth * (linear + rate * rates / 3))
        weight = np.asarray(probe.selection) * (probe.count_density * signal) * gain
        # The data are relative to the mean over their galaxies. That over their volume is nearer the truth.
        delta, volume = mesh.c2r(modes), weight * gain / (1 + weight * gain)
        delta = (1 + delta) / (1 + mean(mesh, volume * delta) / mean(mesh, volume)) - 1
        # What is alike all over a shell varies along the line of sight alone, and so has the gain b + f.
        sums, areas = (
            mesh.comm.allreduce(np.bincount(shell.ravel(), f.ravel(), count))
            for f in (volume * delta, volume)
        )
        even = (sums / np.maximum(areas, 1e-30)).astype(mesh.dtype)[shell]
        weighted += weight * (delta - even * (1 - gain / cone.spread(mesh, growth * (linear + rate * rates))))
        weights += weight * gain
    share = radial(mesh, lambda k: (k > 0) * np.exp(-((k * RADIUS) ** 2) / 2))
    return found + share * (mesh.r2c(weighted / weights) - found)
