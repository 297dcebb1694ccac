"""The linear spectra that a config names."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from unevolve.config.spectra import FiducialSection, TableKeys
from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.io.power import read_power
from unevolve.mesh.box import Box
from unevolve.parallel import on_root
from unevolve.store.schemas import Table

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from unevolve.forward.parameters import Parameters
    from unevolve.forward.primordial import WiggleSlope


def cosmology_power(frame: Frame, comm: Intracomm) -> PowerSpectrum:
    section = frame.cosmology
    if section.power == "camb":
        return on_root(comm, functools.partial(Cosmology.of(section).power, section.redshift))
    return on_root(comm, functools.partial(read_table, frame, section.power, section, "cosmology"))


def power_at(values: Parameters, otherwise: PowerSpectrum, comm: Intracomm) -> PowerSpectrum:
    """Where the cosmology is estimated, the spectrum follows the parameters."""
    section = values.frame.cosmology
    return (
        on_root(comm, functools.partial(values.cosmology.power, section.redshift))
        if values.frame.varied
        else otherwise
    )


def fiducial_power(frame: Frame, section: FiducialSection, comm: Intracomm) -> PowerSpectrum:
    if section.power not in ("same", "nowiggle"):
        power = on_root(comm, functools.partial(read_table, frame, section.power, section, "fiducial"))
    else:
        power = cosmology_power(frame, comm)
    if section.power == "nowiggle":
        power = on_root(comm, functools.partial(Cosmology.of(frame.cosmology).no_wiggle, power))
    return power.scaled(section.amplitude)


def read_table(frame: Frame, path: str, keys: TableKeys, section: str) -> PowerSpectrum:
    return read_power(path, keys, frame.cosmology, Box(frame.box.size, frame.box.mesh).k_range, section)


def wiggle_slope(frame: Frame) -> WiggleSlope:
    """Found on first use, and by each rank alone: one without modes never asks."""

    @functools.cache
    def table() -> tuple[np.ndarray, np.ndarray]:
        from mpi4py import MPI

        power, k = cosmology_power(frame, MPI.COMM_SELF), np.linspace(0.02, 0.5, 500)
        return k, k * np.gradient(np.log(power(k) / Cosmology.of(frame.cosmology).no_wiggle(power)(k)), k)

    return lambda k: np.interp(k, *table(), left=0, right=0)


def as_meta(power: PowerSpectrum) -> Table:
    """The inverse of `PowerSpectrum.of(meta)`."""
    return {"k": power.k.tolist(), "power": power.power.tolist()}
