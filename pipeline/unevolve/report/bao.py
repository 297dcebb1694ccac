"""The BAO of the fitted field, beside those of standard reconstruction and of the galaxies as they are."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from unevolve.bao.posterior import Posterior
from unevolve.bao.template import along_and_across
from unevolve.report.style import BLUE, GREY, K_LABEL, ORANGE, Picture, picture

Meta = Mapping[str, Any]


def arrays(source: Meta, *names: str) -> list[np.ndarray]:
    return [np.array(source[name], float) for name in names]


class Method(NamedTuple):
    label: str
    bao: Meta
    colour: str
    line: str

    @property
    def title(self) -> str:
        verdict = "BAO at" if self.bao["detected"] else "BAO not detected:"
        return f"{self.label}\n{verdict} {self.bao['significance']:.1f}σ"


def bao_pictures(result: Meta) -> Iterator[Picture]:
    styles = {"before": (GREY, ":"), "standard": (ORANGE, "--")}
    others = result["methods"]
    methods = [
        Method(others[name]["label"], others[name]["bao"], *styles[name]) for name in styles if name in others
    ]
    methods.append(Method("the field-level fit", result["bao"], BLUE, "-"))
    yield picture("bao_peak", "The acoustic peak", partial(_peaks, methods), 3.4)
    yield picture("bao_wiggles", "The wiggles", partial(_wiggles, methods), 6.0)
    yield picture("bao_dilations", "The dilations", partial(_dilations, methods))


def _points_and_fit(axes: Axes, method: Method, x: np.ndarray, values: Sequence[np.ndarray]) -> None:
    data, error, model = values
    axes.errorbar(x, data, error, fmt="o", color=method.colour, lw=1, ms=3)
    fine = np.linspace(x[0], x[-1], 300)
    axes.plot(fine, CubicSpline(x, model)(fine), color="black", lw=1)


def _peaks(methods: Sequence[Method], figure: Figure) -> str:
    panels = figure.subplots(1, len(methods), sharey=True, squeeze=False)[0]
    for axes, method in zip(panels, methods, strict=True):
        s, *values = arrays(method.bao["peak"], "s", "xi", "error", "model")
        _points_and_fit(axes, method, s, [s**2 * each for each in values])
        axes.set(title=method.title, xlabel="$s$ [Mpc/$h$]")
    panels[0].set_ylabel(r"$s^2 \xi_0(s)$ [(Mpc/$h$)²]")
    return (
        "The monopole of the correlation function, before and after reconstruction, with the best fit. Each "
        "field's broadband is replaced by that of the linear spectrum, so that the peaks can be compared. "
        "Neighbouring points are correlated."
    )


def _wiggles(methods: Sequence[Method], figure: Figure) -> str:
    ells = methods[-1].bao["wiggles"]["ells"]
    panels = figure.subplots(len(ells), len(methods), sharex=True, sharey="row", squeeze=False)
    for column, method in zip(panels.T, methods, strict=True):
        k, *values = arrays(method.bao["wiggles"], "k", "data", "error", "model")
        for row, axes in enumerate(column):
            axes.axhline(0, color=GREY, lw=0.5)
            _points_and_fit(axes, method, k, [each[row] for each in values])
        column[0].set_title(method.title)
        column[-1].set_xlabel(K_LABEL)
    for axes, ell in zip(panels[:, 0], ells, strict=True):
        axes.set_ylabel(rf"$\Delta P_{ell}\, /\, P_0^\mathrm{{smooth}}$")
    return (
        "The power spectrum's multipoles less the fitted broadband, over the smooth monopole, with the best "
        "fit. Every bin of the fit is drawn, joined in pairs."
    )


def _dilations(methods: Sequence[Method], figure: Figure) -> str:
    plane, profile = figure.subplots(1, 2)
    reach = 0.0
    for method in methods:
        posterior = Posterior.of(np.array(method.bao["surface"]["chi2"]))
        along, across = along_and_across(posterior.alpha[:, None], posterior.alpha_ap)
        density = posterior.probability
        ordered = np.sort(density, axis=None)
        levels = np.unique(np.interp([0.046, 0.317], np.cumsum(ordered), ordered))
        plane.contour(across, along, density, levels, colors=method.colour, linestyles=method.line)
        if method is methods[-1]:
            plane.contourf(across, along, density, [levels[-1], 1], colors=method.colour, alpha=0.3)
        if method is methods[-1] or method.bao["detected"]:
            inside = density >= levels[0]
            reach = max(reach, np.abs(along[inside] - 1).max(), np.abs(across[inside] - 1).max())
        alpha, delta = arrays(method.bao["profile"], "alpha", "delta_chi2")
        label = method.label + " (not detected)" * (not method.bao["detected"])
        profile.plot(alpha, delta, method.line, color=method.colour, label=label)
    limits = 1 - 1.1 * reach, 1 + 1.1 * reach
    plane.plot(1, 1, "+", color="black", ms=9)
    plane.set(xlim=limits, ylim=limits, xlabel=r"$\alpha_\perp$", ylabel=r"$\alpha_\parallel$", aspect=1)
    profile.set(xlabel=r"$\alpha$", ylabel=r"$\Delta\chi^2$", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=len(methods))
    caption = (
        "Left: the regions that hold 68% and 95% of the posterior of the dilations along and across the line "
        "of sight. The cross is the fiducial cosmology. Right: −2 ln of the posterior of α."
    )
    return (
        "The BAO are not detected, so these mostly show the prior. " * (not methods[-1].bao["detected"])
        + caption
    )
