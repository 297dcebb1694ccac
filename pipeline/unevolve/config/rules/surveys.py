"""Checks that the keys for a survey on the sky go together."""

import dataclasses

from unevolve.config.data import DataSection
from unevolve.config.parameters import OF_SATELLITES, kind_of
from unevolve.config.sections import Config
from unevolve.errors import InputError

#: Evaluations of a survey's fit. Its scores go on creeping, but on mocks of 2MRS the velocities' residual
#: falls by under 1% from 70 evaluations to 340.
ENOUGH_FOR_MAPS = 100


def completed_survey(config: Config) -> Config:
    """`config`, checked, and with the source of each tracer's n(z) filled in."""
    if config.box.origin is None:
        _check_periodic(config)
        return config
    conflicts = {
        'truth.solver = "fastpm"': config.truth.solver == "fastpm",
        "calibration.size": config.calibration.size,
        'model.dynamics = "linear"': config.model.dynamics == "linear",
        " or ".join(OF_SATELLITES): config.names(*OF_SATELLITES),
        "estimating fingers_of_god": "fingers_of_god" in map(kind_of, config.parameters.estimate),
    }
    for conflict in filter(conflicts.get, conflicts):
        raise InputError(f"{conflict} is for a periodic box, and box.origin makes this a survey: remove it")
    return dataclasses.replace(config, tracers=tuple(map(_completed, config.tracers)))


def _check_periodic(config: Config) -> None:
    used = ["bias_slope"] if config.names("bias_slope") else []
    used += ["box.rotation"] if config.box.rotation else []
    for tracer in config.tracers:
        words: tuple[str, ...] = ("redshift_range", "redshift_error", "nz", "angle_unit", "frame")
        words += ("groups", "magnitude")
        used += [f"{tracer.section}.{word}" for word in words if getattr(tracer, word)]
        used += [f"{tracer.section}.latitude_cut"] if tracer.latitude_cut is not None else []
        used += [f"{tracer.section}.coordinates"] * (tracer.coordinates not in (None, "cartesian"))
    for name in used:
        raise InputError(
            f"{name} describes a survey, which needs box.origin: `unevolve init --from` chooses it"
        )


def _completed(tracer: DataSection) -> DataSection:
    where, nz = tracer.section, tracer.nz or "data"
    if tracer.field or tracer.selection or tracer.kernel or not tracer.sparse:
        raise InputError(
            f"a survey's tracers are points with shot noise: give {where}.catalog, or number_density to "
            "simulate them; or remove box.origin"
        )
    if not (tracer.mask or tracer.randoms) and tracer.latitude_cut is None:
        raise InputError(
            f"a survey needs its footprint: set {where}.randoms, or {where}.mask to a HEALPix map; or for "
            f"the whole sky, {where}.latitude_cut"
        )
    if tracer.randoms and nz not in ("data", "randoms"):
        source = f'{where}.nz = "magnitudes"' if nz == "magnitudes" else f"the table {where}.nz"
        raise InputError(f"{where}.randoms and {source} both give n(z): keep one")
    if nz == "magnitudes" and not tracer.magnitude:
        raise InputError(
            f'{where}.nz = "magnitudes" needs their column: set {where}.magnitude, or nz = "data"'
        )
    if not tracer.randoms and (nz == "randoms" or (nz == "data" and not tracer.catalog)):
        raise InputError(
            f"there are no {nz} to take n(z) from: set {where}.nz to a table of z and number density"
        )
    return dataclasses.replace(tracer, nz=nz)
