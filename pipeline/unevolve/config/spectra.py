"""The [cosmology] and [fiducial] sections: where the linear power comes from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unevolve.config.keys import choice, flag, integer, key, list_of, number, path, positive

#: The neutrinos' summed mass, in eV, over their Ω h².
NEUTRINO_MASS = 93.14
#: What `cosmology.free` can hold.
FREE = ("sigma8", "omega_m", "h", "n_s", "omega_b", "growth_rate", "f_nl", "w0", "wa", "m_nu")


def _two_columns(value: Any, folder: Path) -> tuple[int, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("a list of two column numbers, such as [1, 2]")
    return list_of(integer(1))(value, folder)


@dataclass(frozen=True, kw_only=True)
class TableKeys:
    """How to read the section's `power` where it is a table. None leaves it to the file."""

    power_log10: bool | None = key(None, flag)
    power_k_unit: str | None = key(None, choice("h/Mpc", "1/Mpc"))
    power_redshift: float | None = key(None, number(0, 1000))
    #: The columns of k and P, counted from 1.
    power_columns: tuple[int, ...] | None = key(None, _two_columns)


@dataclass(frozen=True, kw_only=True)
class CosmologySection(TableKeys):
    """A flat universe; by default Planck 2015, with Λ and massless neutrinos."""

    omega_m: float = key(0.3075, number(0.05, 1))
    omega_b: float = key(0.0486, number(0.005, 0.2))
    h: float = key(0.6774, number(0.3, 1.2))
    n_s: float = key(0.9667, number(0.5, 1.5))
    sigma8: float = key(0.8159, positive(3))
    #: The dark energy has w = w0 + wa (1 − a).
    w0: float = key(-1.0, number(-3, -0.2))
    wa: float = key(0.0, number(-4, 2))
    #: The sum of the neutrinos' masses, in eV. They are a part of `omega_m`.
    m_nu: float = key(0.0, number(0, 2))
    redshift: float = key(0.0, number(0, 1000))
    power: str = key("camb", path("camb"))
    #: Those that are estimated. Their values above are where the estimate starts.
    free: tuple[str, ...] = key((), list_of(choice(*FREE)))


@dataclass(frozen=True, kw_only=True)
class FiducialSection(TableKeys):
    power: str = key("nowiggle", path("nowiggle", "same"))
    amplitude: float = key(1.0, positive())
