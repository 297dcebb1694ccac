"""The text files of a result: its JSON, its bandpowers, and its distances for cobaya's BAO likelihoods."""

import json
from collections.abc import Sequence

import numpy as np

from unevolve.results.cosmology import Estimates, measured
from unevolve.results.findings import Reported
from unevolve.results.record import Array, Json, Record, plain
from unevolve.results.run import Result

MEAN_FILE, COVARIANCE_FILE = "bao_mean.txt", "bao_cov.txt"
#: cobaya's word for each, in the order of DESI's files.
_WORDS = {"DM_over_rd": "DM_over_rs", "DH_over_rd": "DH_over_rs", "f_sigma8": "f_sigma8"}
_MARKS = {"undetermined": "  # beyond k_trusted: undetermined", "untrusted": "  # beyond k_trusted"}


def json_file(content: Record | Json) -> bytes:
    """Strict JSON, with one line for each key."""
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in plain(content).items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def result_files(result: Result) -> dict[str, bytes]:
    return {"result.json": json_file(result), "bandpowers.txt": bandpower_table(result).encode()}


def cosmology_lines(result: Result) -> list[str]:
    """The cosmological parameters and the goodness of their fit, as sentences."""
    if not (found := result.cosmology):
        return []
    return [
        ", ".join(f"{name} = {own.value:.4g} +/- {own.error:.2g}" for name, own in found.parameters.items()),
        *(found.posterior.lines() if found.posterior else ()),
        f"The best fit has chi2 = {found.chi2:.0f} for {found.degrees_of_freedom} degrees of freedom.",
    ]


def dilation_lines(result: Result) -> list[str]:
    """The answer of a run for the BAO. Whether they are detected comes before any value."""
    bao, found = result.bao, result.dilation
    assert bao and found
    seen = (
        f"detected at {bao.significance:.1f}σ"
        if bao.detected
        else "NOT detected, so what follows is no measurement"
    )
    across, along = measured(found.DM_over_rd), measured(found.DH_over_rd)
    distances = f"At z = {found.redshift:g}: D_M/r_d = {across} and D_H/r_d = {along}."
    return [
        f"The BAO are {seen}." + " These values are BLINDED." * bool(result.blinded),
        f"The best fit has χ² = {bao.chi2:.0f} for {bao.degrees_of_freedom} degrees of freedom.",
        *[distances] * bool(found.redshift),
    ]


def method_rows(result: Result) -> list[list[str]]:
    """A head, and the dilations by each method. The last row is the result's own."""
    found = [(own.label, own.bao, own.dilation) for own in reversed(result.methods.values())]
    rows = [["method", "BAO at", "α, isotropic", "α∥", "α⊥", "α_AP"]]
    for label, bao, dilation in [*found, ("the field-level fit", result.bao, result.dilation)]:
        assert bao and dilation
        seen = f"{bao.significance:.1f}σ" + ", not detected" * (not bao.detected)
        values = bao.alpha, dilation.alpha_parallel, dilation.alpha_perpendicular, dilation.alpha_ap
        rows.append([label, seen, *map(measured, values)])
    return rows


def bao_summary(result: Result) -> str:
    rows = method_rows(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([*dilation_lines(result), *table, ""])


def bandpower_table(result: Result) -> str:
    columns = {name: getattr(result, name) for name in ("k", "power", "error", "fiducial", "modes")}
    columns |= {"k_low": result.k_edges[:-1], "k_high": result.k_edges[1:]}
    trusted = result.k_trusted
    head = [
        f"unevolve linear bandpowers, format {result.format}. k in h/Mpc, power in (Mpc/h)^3.",
        f"The window is {result.window_kind}; its matrix and the covariance are in result.json.",
        *([] if trusted is None else [f"k_trusted = {trusted:g}. Bins beyond it are marked."]),
        *cosmology_lines(result),
        *(f"WARNING: {in_ascii(warning)}" for warning in result.warnings),
        " ".join(f"{name:>14}" for name in columns)[2:],
    ]
    rows = np.array(list(columns.values()), float).T
    marks = [_MARKS.get(verdict, "") for verdict in result.verdicts] or [""] * len(rows)
    body = [" ".join(f"{x:14.9g}" for x in row) + mark for row, mark in zip(rows, marks, strict=True)]
    return "\n".join([*(f"# {line}" for line in head), *body, ""])


def in_ascii(text: str) -> str:
    """numpy.loadtxt reads in the locale's encoding."""
    return text.replace("χ²", "chi2").replace("σ", " sigma").encode("ascii", "replace").decode()


def bao_files(bins: Sequence[Estimates], covariance: Array, result: Reported) -> dict[str, bytes]:
    """The files travel without their `result`, so they repeat its warnings, and its note on weak BAO."""
    warnings = [*result.warnings, *(str(each) for each in result.findings if each.code == "weak_bao")]
    head = [
        f"unevolve distances, format 1, for cobaya's bao.generic. Their covariance is in {COVARIANCE_FILE}.",
        *(f"WARNING: {' '.join(warning.split())}" for warning in warnings),
        "[z] [value at z] [quantity]",
    ]
    means = [
        f"{own.redshift:.6f} {own.parameters[name].value:.8e} {_WORDS[name]}"
        for own in bins
        for name in own.names
    ]
    texts = {
        MEAN_FILE: [*(f"# {line}" for line in head), *means],
        COVARIANCE_FILE: [" ".join(f"{x: .10e}" for x in row) for row in covariance],
    }
    return {name: "\n".join([*lines, ""]).encode() for name, lines in texts.items()}
