"""The figure and the summary of a validation."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unevolve.report.contents import Contents
from unevolve.report.layout import Section
from unevolve.report.style import BLUE, GREY, K_LABEL, PALE, RED, Picture, mark_untrusted, picture
from unevolve.results.trust import UNCORRECTED, Binned
from unevolve.results.validation import Validation


def validation_section(contents: Contents) -> Section:
    if not (found := contents.validation):
        return Section("Validation")
    return Section("Validation", validation_lines(found), pictures=[validation_picture(found)])


def validation_picture(validation: Validation) -> Picture:
    return picture("validation", "Validation", partial(_draw, validation), 5.4)


def trust_line(tested: Binned) -> str:
    """The range of k that has each verdict, in a result or a validation that has a `k_trusted`."""
    spans = ((verdict, tested.span(verdict)) for verdict in ("trusted", "undetermined", "untrusted"))
    parts = [
        f"{verdict} {f'from k = {ends[0]:.3g} to' if ends[0] else 'up to k ='} {ends[1]:.3g}"
        for verdict, ends in spans
        if ends
    ]
    return "; ".join(parts).capitalize() + " h/Mpc."


def validation_lines(validation: Validation) -> list[str]:
    """What was found, in sentences."""
    lines, count = [], validation.trials
    if (whole := validation.bandpowers) is not None:
        lines.append(
            f"Bandpowers in {count} trials: pull rms {whole.rms:.3f} (honest errors give 1 ± "
            f"{whole.rms_error:.3f}); {whole.within_1_sigma:.1%} within 1σ and "
            f"{whole.within_2_sigma:.1%} within 2σ; χ² per bin {whole.chi2_per_bin:.2f}."
        )
        if whole.least_rms < 0.99:
            lines.append(
                f"Part of the errors is from priors. Trials at their centres give {whole.least_rms:.2f}."
            )
        lines.append(
            f"The least likely mean pull is {whole.worst_mean:+.2f} at k = {whole.worst_k:.3g}, which "
            f"is {whole.worst_significance:.1f} times what chance and the mocks' Monte Carlo error give."
        )
    lines += [
        f"{name} in {count} trials: mean pull {found.mean:+.2f} ± {found.mean_error:.2f}, "
        f"rms {found.rms:.2f}."
        for name, found in validation.parameters.items()
    ]
    if alpha := validation.alpha:
        lines.append(
            f"BAO scale α in {count} trials: pull rms {alpha.rms:.2f}, median error "
            f"{alpha.median_error:.1%}; the 68% interval holds the truth in {alpha.within_68:.0%} of "
            f"them, and the 95% interval in {alpha.within_95:.0%}."
        )
        each_way = {"α∥": alpha.alpha_parallel, "α⊥": alpha.alpha_perpendicular}
        lines += [
            f"{name}: mean pull {own.mean:+.2f}, rms {own.rms:.2f}." for name, own in each_way.items() if own
        ]
    if validation.k_trusted is None:
        return [*lines, "The truth solver's resolution was not tested."]
    how, more = "The trials are as fine as the finest mocks, so this is the run's own test.", ""
    if test := validation.resolution:
        how = (
            f"A bin is trusted if a truth solver {test.refinement:g} times finer is shown to move it by "
            f"under {test.limit}σ, in {test.pairs} paired mocks."
        )
        more = " To decide more bins, raise validation.resolution_pairs."
    elif validation.expansion_mean_pull is not None:
        worst = max(validation.expansion_mean_pull, key=abs)
        how = (
            f"The trials are halos, and a bin is trusted if their bias is shown to be under {UNCORRECTED}σ. "
            f"With the bias expansion alone, their worst mean pull would be {worst:+.2f}."
        )
        more = " To decide more bins, raise halos.mocks and the trials."
    return [*lines, f"{trust_line(validation)} {how}{more if validation.span('undetermined') else ''}"]


def _draw(validation: Validation, figure: Figure) -> str:
    pulls, parameters = validation.pulls, validation.parameter_pulls
    grid = figure.add_gridspec(2, 2, width_ratios=[2.6, 1])
    if validation.bandpowers is None:
        _histogram(figure.add_subplot(grid[:, :]), parameters)
        return "Pulls: estimate minus truth, over the quoted error. Honest ones follow the unit Gaussian."
    k, mean, allowed, rms = (
        validation.k,
        validation.mean_pull,
        validation.mean_pull_error,
        validation.rms_pull,
    )
    upper = figure.add_subplot(grid[0, 0])
    lower = figure.add_subplot(grid[1, 0], sharex=upper)
    upper.fill_between(k, -2 * allowed, 2 * allowed, color=PALE, lw=0, label="2σ of chance", zorder=0.5)
    upper.plot(k, mean, "o", color="black", label="mean pull")
    if validation.resolution:
        reach = max(1, 1.3 * np.abs(mean).max(), 2.5 * allowed.max())
        upper.plot(k, validation.resolution.shift, "--^", color=RED, label="shift by a finer solver")
        upper.set_ylim(-reach, reach)
    if validation.expansion_mean_pull is not None:
        upper.plot(k, validation.expansion_mean_pull, "--^", color=RED, label="bias expansion alone")
    upper.axhline(0, color=GREY, lw=0.6)
    upper.set(ylabel="bias [σ]", xlim=(0, validation.k_edges[-1]))
    upper.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    chance = 2 / np.sqrt(2 * len(pulls))
    lower.axhspan(1 - chance, 1 + chance, color=PALE, lw=0, zorder=0.5)
    lower.axhline(1, color=GREY, lw=0.6)
    lower.plot(k, rms, "o", color="black")
    lower.set(xlabel=K_LABEL, ylabel="pull rms", ylim=(0, max(2, 1.1 * rms.max())))
    mark_untrusted(upper, validation, label=False)
    _histogram(figure.add_subplot(grid[:, 1]), {"bandpowers": pulls.ravel(), **parameters})
    return (
        "A pull is an estimate minus the windowed true spectrum, over the quoted error. Unbiased estimates "
        "with honest errors have pulls of mean 0 and rms 1."
    )


def _histogram(axes: Axes, pulls: Mapping[str, np.ndarray]) -> None:
    edges, x = np.linspace(-5, 5, 21), np.linspace(-5, 5, 200)
    for place, (name, values) in enumerate(pulls.items()):
        height = np.histogram(np.clip(values, -5, 5), edges, density=True)[0]
        line, colour = ["-", "--", "-.", ":"][place % 4], [BLUE, RED, GREY][place % 3]
        axes.stairs(height, edges, color=colour, ls=line, lw=1.5, label=name)
    axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color="black", lw=0.8, label="unit Gaussian")
    axes.set(xlabel="pull", ylabel="density")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1))
