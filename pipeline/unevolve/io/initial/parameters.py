"""The lines of each simulation code's parameter file that must agree with our initial conditions."""

from collections.abc import Mapping
from pathlib import Path

from unevolve.errors import InputError
from unevolve.io.header import MPC_IN_CM
from unevolve.io.initial.particles import UNITS, Start

#: The softening, as a share of the particles' mean spacing; MP-Gadget's default.
_SOFTENING = 1 / 30
#: Lines of a parameter file, by their names.
Parameters = Mapping[str, float | str | Path]


def check_code(start: Start) -> None:
    """Refuse a cosmology in which the code would not evolve these initial conditions."""
    if start.code in ("gadget", "arepo") and not start.cosmology.has_lambda:
        raise InputError(
            f"Gadget-4 and AREPO have only Λ, and the run has w0 = {start.cosmology.w0:g} "
            f"and wa = {start.cosmology.wa:g}: use --format mp-gadget, swift or monofonic"
        )
    if start.cosmology.m_nu and start.code != "monofonic":
        raise InputError(
            f"the run has m_nu = {start.cosmology.m_nu:g} eV, so its growth depends on scale, and these "
            "particles would start wrongly: use --format monofonic, which starts them from the white noise"
        )


def parameter_lines(start: Start) -> str:
    writers = {"gadget": _gadget, "arepo": _gadget, "mp-gadget": _mp_gadget, "swift": _swift}
    return "\n".join(writers.get(start.code, _monofonic)(start)) + "\n"


def _lines(values: Parameters, form: str) -> list[str]:
    return [form.format(name, f"{v:.10g}" if isinstance(v, float) else v) for name, v in values.items()]


def _densities(start: Start) -> dict[str, float]:
    cosmology = start.cosmology
    return {
        "Omega0": cosmology.omega_m,
        "OmegaLambda": 1 - cosmology.omega_m,
        "OmegaBaryon": cosmology.omega_b,
        "HubbleParam": cosmology.h,
    }


def _dark_energy(start: Start) -> dict[str, float]:
    """As SWIFT and monofonIC name it."""
    return {} if start.cosmology.has_lambda else {"w_0": start.cosmology.w0, "w_a": start.cosmology.wa}


def _gadget(start: Start) -> list[str]:
    arepo, many = start.code == "arepo", start.count >= 2**32
    if arepo:
        build = "NTYPES=6" + (" and LONGIDS" if many else "") + ", and without INPUT_IN_DOUBLEPRECISION"
        softenings = ("SofteningComovingType1", "SofteningMaxPhysType1")
        own: Parameters = {"SofteningTypeOfPartType1": 1, "PeriodicBoundariesOn": 1, "OmegaBaryon": 0.0}
    else:
        build = "PERIODIC, NTYPES=6" + (", IDS_64BIT" if many else "") + ", and without NGENIC"
        softenings = ("SofteningComovingClass0", "SofteningMaxPhysClass0")
        own = {f"SofteningClassOfPartType{kind}": 0 for kind in range(6)} | {"Hubble": 0.1}
    notes = [
        f"For {'AREPO' if arepo else 'Gadget-4'}, built with {build}.",
        "Lengths are in kpc/h, masses in 1e10 Msun/h, and velocities in km/s over sqrt(a).",
    ]
    if start.files == [start.path] and start.path.suffix != ".hdf5":
        notes.append(f"The code adds .hdf5 to InitCondFile: rename the file to {start.stem.name}.hdf5.")
    values: Parameters = {
        "InitCondFile": start.stem.absolute(),
        "ICFormat": 3,
        "TimeBegin": start.a,
        "ComovingIntegrationOn": 1,
        "BoxSize": 1000 * start.size,
        **_densities(start),
        **UNITS,
        **dict.fromkeys(softenings, float(f"{1000 * _SOFTENING * start.size / start.side:.3g}")),
    }
    return [f"% {note}" for note in notes] + _lines({**values, **own}, "{:<26} {}")


def _mp_gadget(start: Start) -> list[str]:
    values: dict[str, float | Path] = {"InitCondFile": start.path.absolute(), **_densities(start)}
    if not (cosmology := start.cosmology).has_lambda:
        fluid = {"Omega_fld": 1 - cosmology.omega_m, "w0_fld": cosmology.w0, "wa_fld": cosmology.wa}
        values |= {"OmegaLambda": 0.0, **fluid}
    return [
        "# For MP-Gadget. It takes the box, the time and the units (kpc/h) from the file's header.",
        *_lines(values | {"RadiationOn": 0, "MassiveNuLinRespOn": 0}, "{} = {}"),
    ]


def _swift(start: Start) -> list[str]:
    cosmology = start.cosmology
    softening = float(f"{_SOFTENING * start.size / start.side / cosmology.h:.3g}")
    sections: dict[str, Parameters] = {
        "InternalUnitSystem": {
            "UnitMass_in_cgs": UNITS["UnitMass_in_g"],
            "UnitLength_in_cgs": MPC_IN_CM,
            "UnitVelocity_in_cgs": 1e5,
            "UnitCurrent_in_cgs": 1,
            "UnitTemp_in_cgs": 1,
        },
        "Cosmology": {
            "h": cosmology.h,
            "a_begin": start.a,
            "a_end": 1.0,
            "Omega_cdm": cosmology.omega_m - cosmology.omega_b,
            "Omega_b": cosmology.omega_b,
            "Omega_lambda": 1 - cosmology.omega_m,
            **_dark_energy(start),
        },
        "Gravity": {"comoving_DM_softening": softening, "max_physical_DM_softening": softening},
        "InitialConditions": {
            "file_name": start.path.absolute(),
            "periodic": 1,
            "cleanup_h_factors": 0,
            "cleanup_velocity_factors": 0,
        },
    }
    return [
        "# For SWIFT, run with --cosmology --self-gravity.",
        "# Lengths are in Mpc and masses in 1e10 Msun, both without h; velocities are peculiar, in km/s.",
        *(line for name, keys in sections.items() for line in (f"{name}:", *_lines(keys, "  {}: {}"))),
    ]


def _monofonic(start: Start) -> list[str]:
    cosmology = start.cosmology
    sections: dict[str, Parameters] = {
        "setup": {
            "GridRes": start.side,
            "BoxLength": start.size,
            "zstart": 1 / start.a - 1,
            "DoFixing": "no",
            "DoInversion": "no",
        },
        "cosmology": {
            "ParameterSet": "none",
            "Omega_m": cosmology.omega_m,
            "Omega_b": cosmology.omega_b,
            "Omega_L": 1 - cosmology.omega_m,
            "H0": 100 * cosmology.h,
            "n_s": cosmology.n_s,
            "sigma_8": cosmology.sigma8,
            "ZeroRadiation": "true",
            **_dark_energy(start),
            **{f"m_nu{i}": cosmology.m_nu / 3 for i in ((1, 2, 3) if cosmology.m_nu else (1,))},
        },
        "random": {"ConstraintFieldFile": start.path.absolute(), "ConstraintFieldName": "ic_white_noise"},
    }
    return [
        "# For monofonIC. If the run's spectrum came from a table, give these that table's cosmology.",
        "# ZeroRadiation is for a simulation without radiation. Leave fnl unset: the noise holds the run's.",
        *(line for name, keys in sections.items() for line in (f"[{name}]", *_lines(keys, "{} = {}"))),
    ]
