"""The cosmological parameters: their contours, their drift with k_max, and each statistic's fit."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.special import chdtri

from unevolve.errors import counted
from unevolve.report.contents import Contents
from unevolve.report.layout import Section, Table
from unevolve.report.style import BLUE, GREY, K_LABEL, ORANGE, PALE, Picture, picture
from unevolve.results.cosmology import (
    BaoBlock,
    BlockFit,
    Constraints,
    CosmologyResult,
    Estimates,
    measured,
    prior_label,
)

_LABELS = {
    "sigma8": r"$\sigma_8$", "omega_m": r"$\Omega_m$", "h": "$h$", "n_s": "$n_s$", "omega_b": r"$\Omega_b$",
    "growth_rate": "$f$", "f_sigma8": r"$f\sigma_8(z)$", "DM_over_rd": "$D_M/r_d$", "DH_over_rd": "$D_H/r_d$",
    "w0": "$w_0$", "wa": "$w_a$", "m_nu": r"$\sum m_\nu$ [eV]", "f_nl": r"$f_\mathrm{NL}$",
    "b_phi_f_nl": r"$b_\phi f_\mathrm{NL}$",
}  # fmt: skip


def label_of(name: str) -> str:
    tracer, _, kind = name.rpartition(".")
    return _LABELS[kind] + (f" of {tracer}" if tracer else "")


def contour(found: Estimates, names: Sequence[str], probability: float) -> np.ndarray:
    """[2, point]: the ellipse that holds this much of the Gaussian of two parameters."""
    places, angle = [found.names.index(name) for name in names], np.linspace(0, 2 * np.pi, 200)
    variances, directions = np.linalg.eigh(found.covariance[np.ix_(places, places)])
    axes = directions * np.sqrt(np.maximum(variances, 0) * chdtri(2, 1 - probability))
    return axes @ [np.cos(angle), np.sin(angle)] + [[found.parameters[name].value] for name in names]


def cosmology_section(contents: Contents) -> Section:
    if not (found := contents.result.cosmology):
        return Section("Cosmology")
    rows = []
    for name, estimate in found.parameters.items():
        standard = measured(found.standard.parameters[name]) if found.standard else "–"
        fractions = found.prior_shares[name].items()
        priors = (f"{prior_label(prior)} {part:.0%}" for prior, part in fractions if part > 0.05)
        rows.append((name, measured(estimate), standard, ", ".join(priors) or "–"))
    caption = (
        "The result uses all statistics. The standard statistics are those that do not use the reconstructed "
        "field. The last column gives the fraction of the result's variance that comes from each prior."
    )
    table = Table(("parameter", "all statistics", "standard statistics", "priors"), rows, caption=caption)
    line = f"The best fit has χ² = {found.chi2:.0f} for {found.degrees_of_freedom} degrees of freedom."
    lines = [line, *([_bao_line(found.bao)] if found.bao else [])]
    return Section("Cosmology", lines, [table], list(cosmology_pictures(contents)))


def _bao_line(bao: BaoBlock) -> str:
    symbols = {"alpha": "α", "alpha_ap": "α_AP"}
    values = " and ".join(f"{symbols[name]} = {measured(own)}" for name, own in (bao.dilations or {}).items())
    return (
        f"The estimate includes the BAO of a second, sharper fit, which sees them at {bao.significance:.1f}σ"
        f"{f' and alone gives {values}' if values else ''}. Against the other statistics they have "
        f"χ² = {bao.chi2:.1f} for {counted(bao.degrees_of_freedom, 'degree')} "
        "of freedom."
    )


def cosmology_pictures(contents: Contents) -> Iterator[Picture]:
    if found := contents.result.cosmology:
        start = contents.result.provenance.config["cosmology"]
        yield picture("cosmology", "Cosmological parameters", partial(_contours, found, start), 3.6)
        if found.by_k_max:
            cuts = [*found.by_k_max, found.replace(k_max=contents.result.k_edges[-1])]
            yield picture("cosmology_k_max", "Dependence on the scale cut", partial(_by_k_max, cuts), 3.0)


def statistics_section(contents: Contents) -> Section:
    blocks = contents.result.cosmology.statistics if contents.result.cosmology else {}
    if not blocks:
        return Section("Statistics")
    rows = []
    for name, own in blocks.items():
        nuisance = ", ".join(f"{word} = {measured(each)}" for word, each in (own.nuisance or {}).items())
        rows.append((name, str(len(own.k)), f"{np.sqrt(np.mean(own.residual**2)):.2f}", nuisance or "–"))
    caption = (
        "For each summary statistic: how many values it has, their rms difference from the best fit in "
        "standard deviations, and any nuisance parameters that belong to it alone."
    )
    table = Table(("statistic", "values", "rms residual [σ]", "nuisance parameters"), rows, caption=caption)
    residuals = picture("statistics", "Statistics", partial(_residuals, blocks), 0.9 + 0.3 * len(blocks))
    return Section("Statistics", tables=[table], pictures=[residuals])


def _residuals(blocks: Mapping[str, BlockFit], figure: Figure) -> str:
    axes = figure.subplots()
    axes.axvspan(-2, 2, color=PALE, lw=0)
    for row, own in enumerate(blocks.values()):
        axes.plot(own.residual, np.full(len(own.k), row), "o", color="black", mfc="none")
    axes.set_yticks(range(len(blocks)), list(blocks), parse_math=False)
    axes.set(xlabel="data − best fit [σ]", ylim=(len(blocks) - 0.5, -0.5))
    return "Each point is one value of a statistic. The band is ±2σ, and the values are correlated."


def _by_k_max(cuts: Sequence[Constraints], figure: Figure) -> str:
    names, k = cuts[-1].names, [cut.k_max for cut in cuts]
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        values = [cut.parameters[name].value for cut in cuts]
        errors = [cut.parameters[name].error for cut in cuts]
        axes.axhspan(values[-1] - errors[-1], values[-1] + errors[-1], color=BLUE, alpha=0.15, lw=0)
        axes.errorbar(k, values, errors, fmt="o", color=BLUE)
        axes.set(xlabel="largest " + K_LABEL, ylabel=label_of(name))
    return (
        "Each point uses only the statistics below that k. The band is the result and its error. "
        "A drift beyond the errors means that the mocks fail on small scales."
    )


def _contours(found: CosmologyResult, start: Mapping[str, float], figure: Figure) -> str:
    # fσ8 follows from the others, and is shown only beside a single one.
    pairs = list(itertools.combinations(found.names[: max(len(found.names) - 1, 2)], 2))
    columns = min(len(pairs), 3)
    rows = -(-len(pairs) // columns)
    figure.set_size_inches(9, 3.6 * rows)
    solves = [(found.standard, ORANGE, "--", "standard statistics"), (found, BLUE, "-", "all statistics")]
    for place, (y, x) in enumerate(pairs, 1):
        axes = figure.add_subplot(rows, columns, place)
        for solve, colour, line, label in solves:
            if solve:
                for probability, name in ((0.95, None), (0.68, label)):
                    outline = contour(solve, (x, y), probability)
                    axes.fill(*outline, color=colour, alpha=0.25, lw=0)
                    axes.plot(*outline, line, color=colour, lw=1, label=name)
        if x in start and y in start:
            axes.plot(start[x], start[y], "+", color=GREY, ms=10, label="the config's cosmology")
        axes.set(xlabel=label_of(x), ylabel=label_of(y), box_aspect=1)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    standard = " The standard statistics are analysed with the same mocks."
    if found.inflation > 1:
        standard += (
            f" Both sets of contours are widened {found.inflation:.2f} times, to allow for the fit's χ²."
        )
    return "The contours hold 68% and 95% of the probability." + (standard if found.standard else "")
