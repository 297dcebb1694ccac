"""A catalogue that comes with its own randoms, and is analysed with the selection of another's."""

import copy
from dataclasses import replace

import numpy as np

from unevolve.config.data import DataSection
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.forward.sighted import blurred
from unevolve.io.catalogs.painting import paint_catalog
from unevolve.io.catalogs.plane import mask_of
from unevolve.io.catalogs.randoms import open_like
from unevolve.mesh.algebra import mean
from unevolve.parallel import together
from unevolve.survey.probe import Probe

#: In Mpc/h: two sets of randoms are compared under a Gaussian of this radius, which hides their shot noise.
_COMPARISON_RADIUS = 25.0


def with_own_randoms(probe: Probe, keys: DataSection) -> Probe:
    """The probe that reads the catalogue of `keys`. Collective.

    The contrast is δ = (n − r) / S. The randoms r are the catalogue's, so they carry its radial integral
    constraint. The selection S only weighs the cells, and stays the run's, as do the window and the mocks.
    """
    if keys.randoms == probe.tracer.randoms:
        return probe
    mesh, frame, footprint = probe.mesh, probe.frame, probe.footprint
    mask = mask_of(keys, mesh.comm) if keys.on_sky else None
    with together(mesh.comm):
        randoms = open_like(str(keys.randoms), keys, frame.cosmology.h)
        randoms = randoms.placed(frame.box, Cosmology.of(frame.cosmology), mask)
    own = paint_catalog(mesh, randoms)[0] * probe.seen
    total = mean(mesh, own)
    if total <= 0:
        raise InputError(
            f"no point of {keys.randoms} is within the run's survey: give the randoms of the same region"
        ).on_all_ranks()
    own = (own * (mean(mesh, _painted_randoms(probe)) / total)).astype(mesh.dtype)
    other = copy.copy(probe)
    other.footprint = replace(footprint, detail=own - footprint.selection)
    return other


def moved_fraction(probe: Probe, other: Probe) -> float:
    """The fraction of one probe's randoms that would have to move for them to be the other's. Collective."""
    if other is probe:
        return 0.0
    mesh, usual = probe.mesh, _painted_randoms(probe)
    difference = blurred(mesh, _painted_randoms(other) - usual, _COMPARISON_RADIUS)
    return mean(mesh, np.abs(difference)) / mean(mesh, usual) / 2


def _painted_randoms(probe: Probe) -> np.ndarray:
    selection, detail = np.asarray(probe.footprint.selection), probe.footprint.detail
    return selection if detail is None else selection + detail
