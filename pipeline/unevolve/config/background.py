"""Checks that the dark energy and the neutrinos make a universe that the chosen solvers can run."""

from collections.abc import Mapping

from unevolve.config.sections import Config
from unevolve.config.spectra import NEUTRINO_MASS, CosmologySection
from unevolve.errors import InputError

BEYOND_LAMBDA = ("w0", "wa", "m_nu")

#: Where the dark energy is estimated, w0 + wa stays below this, so that derivatives keep an era of matter.
EARLIEST_W = -0.5


def with_matter_era(values: Mapping[str, float], w0: float, wa: float) -> dict[str, float]:
    """An estimate's `values`, brought back to `EARLIEST_W` if need be. It may lack `w0` or `wa`."""
    excess = values.get("w0", w0) + values.get("wa", wa) - EARLIEST_W
    moved = [name for name in ("wa", "w0") if name in values and excess > 0]
    return {**values, **{name: values[name] - excess for name in moved[:1]}}


def check_background(config: Config) -> None:
    section = config.cosmology
    start = {name: getattr(section, name) for name in BEYOND_LAMBDA}
    truth = {name: config.truth.parameters.get(name, value) for name, value in start.items()}
    for where, values in (("cosmology", start), ("truth.parameters", truth)):
        if values["w0"] + values["wa"] >= 0:
            raise InputError(
                f"{where}.w0 + wa = {values['w0'] + values['wa']:g} leaves no era in which matter rules: "
                "make it negative"
            )
    if {"w0", "wa"} & set(section.free) and section.w0 + section.wa > EARLIEST_W:
        raise InputError(
            f"an estimate of w0 or wa cannot start above w0 + wa = {EARLIEST_W}: lower one of them"
        )
    if section.m_nu and section.omega_b + section.m_nu / (NEUTRINO_MASS * section.h**2) >= section.omega_m:
        raise InputError(
            "cosmology.omega_m includes the baryons and the neutrinos, and they leave no dark matter: lower "
            "m_nu, which is in eV"
        )
    for name in BEYOND_LAMBDA:
        used = name in section.free or {start[name], truth[name]} != {getattr(CosmologySection, name)}
        if used and config.truth.solver == "fastpm":
            raise InputError(
                f'the fastpm package knows only matter and Λ, and not {name}: set truth.solver = "pm"'
            )
