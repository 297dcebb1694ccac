"""The cosmological parameters: their contours, and how they depend on the small scales."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import chi2

from unevolve.report.contents import Contents
from unevolve.report.style import BLUE, GREY, K_LABEL, ORANGE, Picture, picture

_LABELS = {
    "sigma8": r"$\sigma_8$", "omega_m": r"$\Omega_m$", "h": "$h$", "n_s": "$n_s$", "omega_b": r"$\Omega_b$",
    "growth_rate": "$f$", "f_sigma8": r"$f\sigma_8(z)$",
    "w0": "$w_0$", "wa": "$w_a$", "m_nu": r"$\sum m_\nu$ [eV]", "f_nl": r"$f_\mathrm{NL}$",
    "b_phi_f_nl": r"$b_\phi f_\mathrm{NL}$",
}  # fmt: skip


def _label(name: str) -> str:
    tracer, _, kind = name.rpartition(".")
    return _LABELS[kind] + (f" of {tracer}" if tracer else "")


def cosmology_pictures(contents: Contents) -> Iterator[Picture]:
    if found := contents.result.get("cosmology"):
        start = contents.result["provenance"]["config"]["cosmology"]
        yield picture("cosmology", "Cosmological parameters", partial(_draw, found, start), 3.6)
        if found["by_k_max"]:
            cuts = [*found["by_k_max"], {**found, "k_max": contents.result["k_edges"][-1]}]
            yield picture("cosmology_k_max", "Against the smallest scale", partial(_by_k_max, cuts), 3.0)


def _by_k_max(cuts: Sequence[Mapping[str, Any]], figure: Figure) -> str:
    names, k = cuts[-1]["names"], [cut["k_max"] for cut in cuts]
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        values, errors = ([cut["parameters"][name][key] for cut in cuts] for key in ("value", "error"))
        axes.axhspan(values[-1] - errors[-1], values[-1] + errors[-1], color=BLUE, alpha=0.15, lw=0)
        axes.errorbar(k, values, errors, fmt="o", color=BLUE)
        axes.set(xlabel="largest " + K_LABEL, ylabel=_label(name))
    return (
        "Each point uses the statistics up to that k, of the same fits and mocks. The band is the result. "
        "A drift beyond the errors means that the mocks fail on small scales."
    )


def _draw(found: Mapping[str, Any], start: Mapping[str, Any], figure: Figure) -> str:
    names = found["names"]
    # fσ8 follows from the others, and is shown only beside a single one.
    pairs = list(itertools.combinations(range(max(len(names) - 1, 2)), 2))
    columns, angle = min(len(pairs), 3), np.linspace(0, 2 * np.pi, 200)
    figure.set_size_inches(9, 3.6 * -(-len(pairs) // columns))
    for place, (y, x) in enumerate(pairs, 1):
        axes = figure.add_subplot(-(-len(pairs) // columns), columns, place)
        for each, colour, label in (
            (found["standard"], ORANGE, "standard statistics"),
            (found, BLUE, "all statistics"),
        ):
            if not each:
                continue
            centre = [[each["parameters"][names[i]]["value"]] for i in (x, y)]
            variances, directions = np.linalg.eigh(np.array(each["covariance"])[np.ix_([x, y], [x, y])])
            circle = directions * np.sqrt(np.maximum(variances, 0)) @ [np.cos(angle), np.sin(angle)]
            for share, name in ((0.95, None), (0.68, label)):
                outline = centre + np.sqrt(chi2.ppf(share, 2)) * circle
                axes.fill(*outline, color=colour, alpha=0.25, lw=0)
                axes.plot(*outline, "-" if each is found else "--", color=colour, lw=1, label=name)
        if names[x] in start and names[y] in start:
            axes.plot(start[names[x]], start[names[y]], "+", color=GREY, ms=10, label="where it started")
        axes.set(xlabel=_label(names[x]), ylabel=_label(names[y]), box_aspect=1)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    standard = (
        " The standard statistics are the data's multipoles and skew spectra, judged by the same mocks. "
        f"Both sets of contours are widened by the same factor, {found['inflation']:.2f}."
    )
    return "Contours hold 68% and 95%." + (standard if found["standard"] else "")
