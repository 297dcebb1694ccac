"""Linear power spectra from tables: CAMB's, CLASS's, MP-Gadget's, and those that people make."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unevolve.config.spectra import CosmologySection, TableKeys
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.io.tables.text import Layout, account, read_table

#: A σ8 today that differs from cosmology.sigma8 by more than this factor is taken for a misreading.
ABSURD = 2.5
_K = re.compile(r"(log(10)?_?)?(k|kh|k/h|k_h|k_\w*mpc\w*|wavenumber)")
_POWER = re.compile(r"(log(10)?_?)?(p|pk|power|(p|pk|power)_?(l|lin|linear|m|mm|matter|tot|total))")
_REDSHIFT = re.compile(r"\b(?:z|redshift)\s*[=:]\s*(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)", re.IGNORECASE)
# 1/Mpc and Mpc^-1, unless an h goes with them.
_PER_MPC = re.compile(r"(?<![\^\-/])1\s*/\s*mpc(?!\s*/\s*h)|mpc\s*(\^|\*\*)?\s*[{(]?(-1|⁻¹)", re.IGNORECASE)
_WITH_H = re.compile(r"h\s*/\s*mpc|mpc\s*/\s*h|h[\s*.·]*mpc|h\s*(\^|\*\*)\s*[{(]?-|k\s*/\s*h", re.IGNORECASE)


@dataclass(frozen=True)
class PowerTable:
    """A table's two columns as they stand, in order of k, and what the file shows about them."""

    layout: Layout
    #: What each of the file's lines is.
    lines: str
    columns: tuple[int, int]
    k: np.ndarray
    power: np.ndarray
    looks_logarithmic: bool
    says_per_mpc: bool
    says_redshift: float | None

    def spectrum(self, log10: bool, k_unit: str, h: float) -> PowerSpectrum:
        path = self.layout.path
        with np.errstate(over="ignore"):
            k, power = (10**self.k, 10**self.power) if log10 else (self.k, self.power)
        k, power = k[k != 0], power[k != 0]
        wrong = ~((k > 0) & (power > 0) & np.isfinite(k) & np.isfinite(power))
        if wrong.any():
            raise InputError(
                f"{path} gives P = {power[wrong][0]:g} at k = {k[wrong][0]:g}, and both must be positive and "
                "finite: mend the row, or check power_log10 and power_columns"
            )
        if len(k) < 2:
            raise InputError(f"{path} has fewer than two rows with k > 0; check that the file is whole")
        return PowerSpectrum(k / h, power * h**3) if k_unit == "1/Mpc" else PowerSpectrum(k, power)


def read_power_table(path: str | Path, keys: TableKeys, section: str = "cosmology") -> PowerTable:
    table = read_table(path)
    layout = table.layout
    if sum(layout.numeric) < 2:
        raise InputError(f"{path} has one column of numbers: a power table needs two, k and P(k)")
    columns = _choose_columns(layout, keys, section)
    rows = table.columns(columns)
    rows = rows[np.concatenate([[True], np.diff(rows, axis=0).any(axis=1)])]
    steps = np.diff(rows[:, 0])
    if not ((steps > 0).all() or (steps < 0).all()):
        turn = rows[np.flatnonzero(steps * steps[0] <= 0)[0] + 1, 0]
        raise InputError(
            f"{path}: k (column {columns[0] + 1}) repeats or turns back at {turn:g}, in a table "
            f"{layout.dialect}: keep one spectrum in order of k, or set {section}.power_columns = [k, P]"
        )
    k, power = rows[np.argsort(rows[:, 0])].T
    if keys.power_columns is None and sum(layout.numeric) > 2 and k[0] in (0, 1) and (np.diff(k) == 1).all():
        raise InputError(f"{path}: column 1 counts the rows; set {section}.power_columns = [2, 3]")
    header = "\n".join(layout.header)
    redshifts = {float(found.replace(",", ".")) for found in _REDSHIFT.findall(header)}
    return PowerTable(
        layout,
        account(table.counts()),
        columns,
        k,
        power,
        looks_logarithmic=bool(k[0] < 0),
        says_per_mpc=bool(_PER_MPC.search(header)) and not _WITH_H.search(header),
        says_redshift=redshifts.pop() if len(redshifts) == 1 else None,
    )


def _choose_columns(layout: Layout, keys: TableKeys, section: str) -> tuple[int, int]:
    if keys.power_columns:
        return keys.power_columns[0] - 1, keys.power_columns[1] - 1
    for labels in layout.labels:
        k = [i for i, label in enumerate(labels) if _K.fullmatch(label)]
        power = [i for i, label in enumerate(labels) if _POWER.fullmatch(label)]
        if k and power:
            return k[0], next((i for i in power if "lin" in labels[i]), power[0])
        if k and (k[0] > 0 or re.search(r"nl|non_?-?lin|halofit|delta|δ", labels[1])):
            raise InputError(
                f"{layout.path} has the columns {', '.join(labels)}, of which none is plainly the linear "
                f"P(k): set {section}.power_columns to the numbers of k and P, counting from 1"
            )
    first, second = np.flatnonzero(layout.numeric)[:2].tolist()
    if second != first + 1:
        raise InputError(
            f"{layout.path}: the column after k holds no numbers; set {section}.power_columns = [k, P]"
        )
    return first, second


def read_power(
    path: str | Path,
    keys: TableKeys,
    cosmology: CosmologySection,
    k_range: tuple[float, float],
    section: str = "cosmology",
) -> PowerSpectrum:
    """The linear power at `cosmology.redshift`, from a table that must cover `k_range`. Not collective."""
    table = read_power_table(path, keys, section)
    if keys.power_log10 is None and table.looks_logarithmic:
        raise InputError(
            f"{path} has negative k, so its columns look like logarithms: if they are log10 k and log10 P, "
            f"set {section}.power_log10 = true"
        )
    if keys.power_k_unit is None and table.says_per_mpc:
        raise InputError(
            f'{path} says that k is in 1/Mpc: set {section}.power_k_unit = "1/Mpc", which converts k and '
            "P (in Mpc³) with cosmology.h"
        )
    stated = table.says_redshift
    if keys.power_redshift is None and stated is not None and abs(stated - cosmology.redshift) > 5e-3:
        raise InputError(
            f"{path} says that it is at z = {stated:g}, and cosmology.redshift is {cosmology.redshift:g}: "
            f"set {section}.power_redshift = {stated:g} to scale it by linear growth"
        )
    spectrum = table.spectrum(bool(keys.power_log10), keys.power_k_unit or "h/Mpc", cosmology.h)
    low, high = spectrum.k[0], spectrum.k[-1]
    if low > k_range[0] * (1 + 1e-6) or high < k_range[1] * (1 - 1e-6):
        raise InputError(
            f"{path} covers k = {low:.4g} to {high:.4g} h/Mpc, but the mesh has modes from {k_range[0]:.4g} "
            f"to {k_range[1]:.4g}: extend the table"
        )
    redshift = cosmology.redshift if keys.power_redshift is None else keys.power_redshift
    if low < 0.05 and high > 0.3:  # else the table says little of σ8
        _check_amplitude(table, spectrum, redshift, keys, cosmology, section)
    ratio = growth(cosmology, cosmology.redshift) / growth(cosmology, redshift)
    return PowerSpectrum(spectrum.k, spectrum.power * ratio**2)


def growth(cosmology: CosmologySection, redshift: float) -> float:
    """The linear growth factor, 1 today."""
    return Cosmology.of(cosmology).growth(1 / (1 + redshift))


def _check_amplitude(
    table: PowerTable,
    spectrum: PowerSpectrum,
    redshift: float,
    keys: TableKeys,
    cosmology: CosmologySection,
    section: str,
) -> None:
    """Refuse a table whose σ8 shows that it is being misread."""

    def miss(sigma8: float) -> float:
        return abs(math.log(sigma8 / cosmology.sigma8))

    path, sigma8 = table.layout.path, spectrum.sigma8()
    today = sigma8 / growth(cosmology, redshift)
    found = f"{path} has σ8 = {sigma8:.4g}, where {cosmology.sigma8 * sigma8 / today:.4g} is expected"
    found += f" at z = {redshift:g}"
    if not miss(today) <= math.log(ABSURD):
        raise InputError(
            f"{found}: if it is at another redshift, set {section}.power_redshift; if it is not k and P(k), "
            f"set {section}.power_columns or power_log10; if that amplitude is meant, set cosmology.sigma8"
        )
    unstated = keys.power_redshift is None and table.says_redshift is None
    if unstated and miss(sigma8) + 0.1 < miss(today):
        raise InputError(
            f"{found}, so it looks like a table for z = 0: set {section}.power_redshift to its redshift"
        )
    if keys.power_k_unit is None and miss(today) > 0.1 and not _WITH_H.search("\n".join(table.layout.header)):
        converted = table.spectrum(bool(keys.power_log10), "1/Mpc", cosmology.h)
        # The turnover lies at the scale of matter-radiation equality, which goes as Ω_m h.
        turnover = converted.k[np.argmax(converted.power)] / (0.08 * cosmology.omega_m * cosmology.h)
        if miss(converted.sigma8() * today / sigma8) < 0.05 and abs(math.log(turnover)) < 0.15:
            raise InputError(
                f"{found}, and its σ8 and turnover both fit k in 1/Mpc: set {section}.power_k_unit to "
                '"1/Mpc", or to "h/Mpc" if that is meant'
            )
