"""Figures of the bandpowers, their errors and their response."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unevolve.report.contents import Contents
from unevolve.report.style import (
    BLUE,
    GREEN,
    GREY,
    K_LABEL,
    ORANGE,
    PALE,
    POWER_LABEL,
    RED,
    Picture,
    legend_above,
    mark_untrusted,
    picture,
)
from unevolve.results.sections import Convergence
from unevolve.results.trust import CONFIDENCE

_MOST_ROWS = 10


def answer_pictures(contents: Contents) -> Iterator[Picture]:
    if contents.result.has_bandpowers:
        yield picture("bandpowers", "Linear power spectrum", partial(_bandpowers, contents), 5.6)
        yield picture("bao", "Baryon acoustic oscillations", partial(_bao, contents), 4.6)


def error_pictures(contents: Contents) -> Iterator[Picture]:
    yield picture("response", "The response matrix", partial(_response, contents))
    yield picture("fisher", "Signal-to-noise ratio", partial(_fisher, contents))
    if contents.result.has_bandpowers:
        if contents.result.convergence:
            yield picture(
                "fidelity",
                "Convergence of the mocks",
                partial(_convergence, contents, contents.result.convergence),
            )
        yield picture("covariance", "Correlations and windows", partial(_matrices, contents), 3.9)


def _windowed(contents: Contents, bandpowers: np.ndarray) -> np.ndarray:
    fiducial, window = contents.result.fiducial, contents.result.window
    return fiducial + window @ (bandpowers[: len(fiducial)] - fiducial)


def _estimates(axes: Axes, k: np.ndarray, values: np.ndarray, errors: np.ndarray, reach: float) -> str:
    """Error bars on axes that reach this far from 1. Returns a sentence about those out of view."""
    shown = errors < 2 * reach
    axes.errorbar(
        k[shown], values[shown], errors[shown], fmt="o", color="black", lw=1, label="estimate", zorder=5
    )
    axes.axhline(1, color=GREY, lw=0.6, zorder=1)
    axes.set_ylim(1 - reach, 1 + reach)
    hidden = int(np.sum(~shown | (np.abs(values - 1) > reach)))
    return f" Bins that are off the scale or too uncertain to draw: {hidden}." * (hidden > 0)


def _bandpowers(contents: Contents, figure: Figure) -> str:
    result = contents.result
    k, power, error, fiducial = result.k, result.power, result.error, result.fiducial
    upper, lower = figure.subplots(2, sharex=True)
    shown = (power > 0) & (error < fiducial)
    upper.plot(k, fiducial, color=GREY, lw=1, label="fiducial")
    upper.errorbar(
        k[shown], power[shown], error[shown], fmt="o", color="black", lw=1, label="estimate", zorder=5
    )
    spread = (np.abs(power / fiducial - 1) + error / fiducial)[error < fiducial]
    reach = float(np.clip(1.4 * np.quantile(spread, 0.75), 0.1, 5)) if spread.size else 2.0
    hidden = _estimates(lower, k, power / fiducial, error / fiducial, reach)
    if contents.true_bandpowers is not None and contents.linear.true_power is not None:
        expected, own = (
            _windowed(contents, p) for p in (contents.true_bandpowers, contents.linear.true_power)
        )
        for axes, unit in ((upper, 1), (lower, fiducial)):
            axes.plot(k, expected / unit, color=RED, label="true spectrum")
            axes.plot(k, own / unit, "x", color=BLUE, ms=8, label="this box's own power")
    seen = np.concatenate([fiducial, power[shown]])
    upper.set(yscale="log", ylabel=POWER_LABEL, ylim=(seen.min() / 2, seen.max() * 2))
    lower.set(xlabel=K_LABEL, ylabel="$P$ / fiducial", xlim=(0, contents.result.k_edges[-1]))
    for axes in (upper, lower):
        mark_untrusted(axes, contents.tested)
    legend_above(upper, 5)
    window = contents.result.window_kind.replace("_", "-")
    return f"Bandpowers with the {window} window. The errors include cosmic variance.{hidden}"


def _bao(contents: Contents, figure: Figure) -> str:
    result, spectra, fit = contents.result, contents.spectra, contents.result.bao
    k, power, error = result.k, result.power, result.error
    no_wiggle = partial(np.interp, xp=spectra["k"], fp=spectra["without"])
    smooth = result.quadrature.average(no_wiggle)
    if fit:
        axes, profile = figure.subplots(1, 2, width_ratios=[3.2, 1])
        profile.plot(fit.profile["alpha"], fit.profile["delta_chi2"], color=BLUE)
        profile.axhline(1, color=GREY, lw=0.8, ls=":")
        profile.set(xlabel="dilation α", ylabel="Δχ²", ylim=(0, None))
    else:
        axes = figure.subplots()
    ratio, relative = power / smooth, error / smooth
    reach = float(np.clip(2.5 * relative.min() + abs(np.average(ratio - 1, weights=relative**-2)), 0.2, 5))
    axes.fill_between(k, 1 - relative, 1 + relative, color=PALE, lw=0, label="±1σ", zorder=0.5)
    axes.plot(spectra["k"], spectra["with"] / spectra["without"], color=RED, lw=1.2, label="linear theory")
    if not result.blinded:  # its wiggles are where the data have them
        axes.plot(k, contents.linear.power[: len(k)] / smooth, ":", color=GREY, label="power of the MAP")
    if contents.linear.true_power is not None:
        axes.plot(
            k,
            contents.linear.true_power[: len(k)] / smooth,
            "x",
            color=GREEN,
            ms=8,
            label="this box's own power",
        )
    if fit:
        fine = fit.model["k"]
        axes.plot(fine, fit.model["power"] / no_wiggle(fine), "--", color=BLUE, label="fit")
    hidden = _estimates(axes, k, ratio, relative, reach)
    last = k[relative < 2 * reach].max(initial=k[0]) + k[0]
    axes.set(xlabel=K_LABEL, ylabel="$P$ / no-wiggle power", xlim=(0, min(result.k_edges[-1], last)))
    mark_untrusted(axes, contents.tested, label=False)
    legend_above(axes)
    caption = (
        "The most probable field (MAP) lacks power where noise dominates. The bandpowers correct for it."
    )
    if fit:
        caption += (
            f" The fit has a free dilation and cubic broadband, and χ² = {fit.chi2:.1f} for "
            f"{fit.degrees_of_freedom} degrees of freedom."
        )
    return caption + hidden


def _response(contents: Contents, figure: Figure) -> str:
    result, axes = contents.result, figure.subplots()
    k, modes, fiducial, response = result.k, result.modes, result.fiducial, result.response
    scale = fiducial * np.sqrt(2 / modes)
    normalised = response * np.outer(scale, scale)
    columns = [column for column in result.rows.columns if column < len(k)]
    for place, column in enumerate(columns[:: len(columns) // (_MOST_ROWS + 1) + 1]):
        colour, line = [(BLUE, "-"), (ORANGE, "--")][place % 2]
        axes.plot(k, normalised[:, column], line, color=colour, lw=1.2, label=None if place else "one column")
    axes.plot(k, np.diag(normalised), ":o", color="black", label="diagonal")
    axes.axhline(0, color=GREY, lw=0.6)
    axes.set(xlabel=K_LABEL, ylabel="$2ΘΘ'H / \\sqrt{KK'}$", xlim=(0, None))
    legend_above(axes)
    if not columns:
        return "The response matrix was not measured. It is approximated by its diagonal."
    return (
        "Columns of the response matrix H: how the score of each bin changes with the power in one bin. Θ is "
        "the fiducial power and K the number of modes. Perfect data would give spikes of height 1."
    )


def _fisher(contents: Contents, figure: Figure) -> str:
    result, axes = contents.result, figure.subplots()
    k, modes, fiducial = result.k, result.modes, result.fiducial
    axes.plot(k, np.sqrt(modes / 2), "--", color=GREY, label="perfect data: $\\sqrt{K/2}$")
    axes.plot(
        k, fiducial * result.score * np.sqrt(2 / modes), color=BLUE, label="from the score: $ΘE\\sqrt{2/K}$"
    )
    axes.plot(
        k, fiducial * np.sqrt(np.diag(result.response)), "x", color=RED, ms=6, label="response: $Θ\\sqrt{H}$"
    )
    if contents.result.has_bandpowers:
        axes.plot(
            k,
            fiducial / result.fisher_error,
            "s",
            color=GREEN,
            mfc="none",
            ms=7,
            label="Θ / error from $F^{-1}$",
        )
        axes.plot(k, fiducial / result.error, "o", color="black", label="Θ / quoted error")
    top = 1.3 * np.nanmax(np.concatenate([line.get_ydata() for line in axes.lines[1:3]]))
    axes.set(xlabel=K_LABEL, ylabel="signal-to-noise ratio of a bin", xlim=(0, None), ylim=(0, top or 1))
    legend_above(axes)
    return (
        "Estimates of each bin's signal-to-noise ratio. Θ is the fiducial power, K the number of modes, E "
        "the score, and H the response matrix, which is also the Fisher matrix F. Only the quoted errors "
        "include the covariance measured in the mocks."
    )


def _convergence(contents: Contents, found: Convergence, figure: Figure) -> str:
    axes, k = figure.subplots(), contents.result.k
    allowed = np.maximum(found.limit - CONFIDENCE * found.step_noise, 0)
    axes.fill_between(k, -allowed, allowed, color=PALE, lw=0, label="converged", zorder=0.5)
    axes.plot(k, found.correction, "--s", color=BLUE, label="coarsest to finest: corrected for")
    axes.plot(k, found.last_step, "-o", color="black", label="fine to finest: added to the errors")
    axes.axhline(0, color=GREY, lw=0.6)
    axes.set(
        xlabel=K_LABEL, ylabel="shift of the mocks' bandpowers [σ]", xlim=(0, contents.result.k_edges[-1])
    )
    mark_untrusted(axes, contents.tested, label=False)
    legend_above(axes)
    sides = ", ".join(f"{np.max(each['particles'])} ({kind})" for kind, each in found.fidelities.items())
    return f"The multi-fidelity correction: the same mocks at higher resolution. Particles a side: {sides}."


def _matrices(contents: Contents, figure: Figure) -> str:
    result, edges = contents.result, contents.result.k_edges
    panels = {
        "Correlation": result.covariance / np.outer(result.error, result.error),
        "Window": result.window,
    }
    row = figure.subplots(1, 2, sharey=True)
    for axes, (title, matrix) in zip(row, panels.items(), strict=True):
        shown = axes.pcolormesh(edges, edges, matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        axes.set(title=title, xlabel=K_LABEL, aspect="equal")
        axes.spines[:].set_visible(True)
    row[0].set_ylabel(K_LABEL)
    figure.colorbar(shown, ax=row, shrink=0.8)
    figure.set_layout_engine("compressed")
    return "The bandpowers' correlation matrix, and their window: each row weights the true bandpowers."
