"""The linear spectra that a config names."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from unevolve.config import Config
from unevolve.config.spectra import CosmologySection, TableKeys
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.io.power import read_power
from unevolve.mesh.box import Box
from unevolve.parallel import on_root

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def cosmology_power(config: Config, comm: Intracomm) -> PowerSpectrum:
    section: CosmologySection = config.cosmology
    if section.power == "camb":
        return on_root(comm, functools.partial(Cosmology.of(section).power, section.redshift))
    return on_root(comm, functools.partial(read_table, config, section.power, section, "cosmology"))


def fiducial_power(config: Config, comm: Intracomm) -> PowerSpectrum:
    section = config.fiducial
    if section.power not in ("same", "nowiggle"):
        power = on_root(comm, functools.partial(read_table, config, section.power, section, "fiducial"))
    else:
        power = cosmology_power(config, comm)
    if section.power == "nowiggle":
        power = on_root(comm, functools.partial(Cosmology.of(config.cosmology).no_wiggle, power))
    return power.scaled(section.amplitude)


def read_table(config: Config, path: str, keys: TableKeys, section: str) -> PowerSpectrum:
    return read_power(path, keys, config.cosmology, Box(config.box.size, config.box.mesh).k_range, section)


def as_meta(power: PowerSpectrum) -> dict[str, list[float]]:
    """The inverse of `PowerSpectrum(**meta)`."""
    return {"k": power.k.tolist(), "power": power.power.tolist()}
