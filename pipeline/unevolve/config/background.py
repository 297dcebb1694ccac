"""Checks that the dark energy and the neutrinos make a universe that the chosen solvers can run."""

from unevolve.config.sections import Config
from unevolve.config.spectra import NEUTRINO_MASS, CosmologySection
from unevolve.errors import InputError

BEYOND_LAMBDA = ("w0", "wa", "m_nu")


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
