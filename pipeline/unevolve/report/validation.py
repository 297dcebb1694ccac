"""The figure and the summary of a validation."""

import textwrap
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unevolve.report.contents import Contents
from unevolve.report.layout import Section, Table
from unevolve.report.style import BLUE, GREY, K_LABEL, PALE, RED, Picture, mark_untrusted, picture
from unevolve.results.trust import UNCORRECTED, Binned
from unevolve.results.validation import Pulls, Sensitivity, Validation

_CAPTION = (
    "A pull is (estimate − truth) / σ, where σ is the quoted error. The bias is the mean pull, and should "
    "be 0 to within its Monte Carlo error. A bias below the detectable one draws no warning. The pull rms "
    "should be 1. A cosmological parameter's Monte Carlo error also allows for the priors, from which the "
    "mocks are not drawn. Wavenumbers k are in h/Mpc."
)


def validation_section(contents: Contents) -> Section:
    if not (found := contents.validation):
        return Section("Validation")
    lines = [_opening(found), *_conclusions(found)]
    return Section("Validation", lines, [_table(found)], [validation_picture(found)])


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


def validation_text(validation: Validation) -> str:
    """For the terminal."""
    table = _table(validation)
    paragraphs = [[_opening(validation), table.caption], list(_conclusions(validation))]
    above, below = ("\n".join(textwrap.fill(line, 100) for line in lines) for lines in paragraphs)
    return f"\n{above}\n\n{table}\n\n{below}"


def _opening(validation: Validation) -> str:
    return f"{validation.trials} validation mocks with known truths were analysed as the data are."


def _table(validation: Validation) -> Table:
    def row(name: str, bias: float, error: float | None, detectable: float | None, rms: float) -> list[str]:
        return [name, f"{bias:+.2f}", *("–" if x is None else f"{x:.2f}" for x in (error, detectable, rms))]

    rows = []
    for i, k in enumerate(validation.k if validation.bandpowers else ()):
        detectable = None if validation.detectable_bias is None else validation.detectable_bias[i]
        bias = validation.mean_pull[i]
        rows.append(
            row(f"P(k = {k:.3f})", bias, validation.mean_pull_error[i], detectable, validation.rms_pull[i])
        )
    named: dict[str, Pulls | None] = dict(validation.parameters)
    if alpha := validation.alpha:
        named |= {"BAO scale α": alpha, "α∥": alpha.alpha_parallel, "α⊥": alpha.alpha_perpendicular}
    for name, own in named.items():
        if own:
            detectable = own.sensitivity.detectable_bias if own.sensitivity else None
            rows.append(row(name, own.mean, own.mean_error, detectable, own.rms))
    head = "estimate of", "bias [σ]", "Monte Carlo error [σ]", "detectable bias [σ]", "pull rms"
    return Table(head, rows, caption=_CAPTION)


def _conclusions(validation: Validation) -> Iterator[str]:
    if whole := validation.bandpowers:
        yield (
            f"Over all bandpowers the pull rms is {whole.rms:.3f}, where correct error bars give 1 ± "
            f"{whole.rms_error:.3f}. {whole.within_1_sigma:.1%} of the pulls are within 1σ and "
            f"{whole.within_2_sigma:.1%} within 2σ, and χ² per bin is {whole.chi2_per_bin:.2f}."
        )
        if whole.least_rms < 0.99:
            yield (
                "Part of the errors comes from priors, so truths at the priors' centres give a pull rms of "
                f"{whole.least_rms:.2f}."
            )
        yield (
            f"The most significant bias is {whole.worst_mean:+.2f}σ at k = {whole.worst_k:.3g} h/Mpc, which "
            f"is {whole.worst_significance:.1f} times its Monte Carlo error."
        )
    tested = {"a typical bandpower": whole, **validation.parameters}
    yield from (
        _sensitivity_line(name, own.sensitivity) for name, own in tested.items() if own and own.sensitivity
    )
    if alpha := validation.alpha:
        yield (
            f"The BAO scale α has a median error of {alpha.median_error:.1%}. Its 68% interval holds the "
            f"truth in {alpha.within_68:.0%} of the mocks, and its 95% interval in {alpha.within_95:.0%}. "
            "Its bias is shown, but never draws a warning."
        )
    yield _resolution_line(validation)


def _sensitivity_line(name: str, found: Sensitivity) -> str:
    line = f"The smallest detectable bias in {name} is {found.detectable_bias:.2f}σ. "
    if found.more_trials_to_halve is not None:
        line += f"{found.more_trials_to_halve} more validation mocks would halve it"
        return line + f", and no number of them takes it below {found.floor:.2f}σ."
    line += f"No number of validation mocks takes it below {found.floor:.2f}σ"
    if found.factor_to_halve is None:
        return (
            line + ". No mocks can halve it, as too much of the error comes from priors or from resolution."
        )
    return line + (
        f", as they share the calibration's error. To halve it, use {found.factor_to_halve:.2g} times as "
        "many mocks both to validate and to calibrate (estimator.mocks)."
    )


def _resolution_line(validation: Validation) -> str:
    if validation.k_trusted is None:
        return "The N-body solver's resolution was not tested."
    how = "The validation mocks add no test of resolution, so these are the run's own verdicts."
    more = ""
    if test := validation.resolution:
        how = (
            f"A bin is trusted if an N-body solver {test.refinement:g} times finer is shown to move it by "
            f"under {test.limit}σ, in {test.pairs} paired mocks."
        )
        more = " To decide more bins, raise validation.resolution_pairs."
    elif validation.expansion_mean_pull is not None:
        worst = max(validation.expansion_mean_pull, key=abs)
        how = (
            "The validation mocks are made from halos, and a bin is trusted if its bias is shown to be under "
            f"{UNCORRECTED}σ. With the bias expansion alone, the largest bias would be {worst:+.2f}σ."
        )
        more = " To decide more bins, raise halos.mocks and --trials."
    return f"{trust_line(validation)} {how}{more if validation.span('undetermined') else ''}"


def _draw(validation: Validation, figure: Figure) -> str:
    pulls, parameters = validation.pulls, validation.parameter_pulls
    grid = figure.add_gridspec(2, 2, width_ratios=[2.6, 1])
    if validation.bandpowers is None:
        _histogram(figure.add_subplot(grid[:, :]), parameters)
        return "Pulls: estimate minus truth, over the quoted error. They should follow the unit Gaussian."
    k, mean, allowed, rms = (
        validation.k,
        validation.mean_pull,
        validation.mean_pull_error,
        validation.rms_pull,
    )
    upper = figure.add_subplot(grid[0, 0])
    lower = figure.add_subplot(grid[1, 0], sharex=upper)
    upper.fill_between(
        k, -2 * allowed, 2 * allowed, color=PALE, lw=0, label="2 × Monte Carlo error", zorder=0.5
    )
    upper.plot(k, mean, "o", color="black", label="bias (mean pull)")
    reach = max(1, 1.3 * np.abs(mean).max(), 2.5 * allowed.max())
    if (detectable := validation.detectable_bias) is not None:
        upper.plot(k, detectable, ":", color=BLUE, label="detectable bias")
        upper.plot(k, -detectable, ":", color=BLUE)
        reach = max(reach, 1.1 * detectable.max())
    if validation.resolution:
        upper.plot(k, validation.resolution.shift, "--^", color=RED, label="shift by a finer solver")
        upper.set_ylim(-reach, reach)
    if validation.expansion_mean_pull is not None:
        upper.plot(k, validation.expansion_mean_pull, "--^", color=RED, label="bias expansion alone")
    upper.axhline(0, color=GREY, lw=0.6)
    upper.set(ylabel="bias [σ]", xlim=(0, validation.k_edges[-1]))
    upper.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    chance = 2 / np.sqrt(2 * len(pulls))
    lower.axhspan(1 - chance, 1 + chance, color=PALE, lw=0, zorder=0.5)
    lower.axhline(1, color=GREY, lw=0.6)
    lower.plot(k, rms, "o", color="black")
    lower.set(xlabel=K_LABEL, ylabel="pull rms", ylim=(0, max(2, 1.1 * rms.max())))
    mark_untrusted(upper, validation, label=False)
    _histogram(figure.add_subplot(grid[:, 1]), {"bandpowers": pulls.ravel(), **parameters})
    return (
        "A pull is an estimate minus the windowed true spectrum, over the quoted error. Unbiased estimates "
        "with correct error bars have pulls of mean 0 and rms 1."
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
