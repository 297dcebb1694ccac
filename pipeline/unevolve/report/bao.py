"""The BAO of the fitted field, beside those of standard reconstruction and of the galaxies as they are."""

from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from unevolve.bao.posterior import Posterior
from unevolve.bao.template import along_and_across
from unevolve.report.style import BLUE, GREEN, GREY, K_LABEL, ORANGE, Picture, picture
from unevolve.results.distances import Bao
from unevolve.results.run import Result

_LOOKS = {"before": (GREY, ":"), "standard": (ORANGE, "--"), "standard_tuned": (GREEN, "-.")}
#: In Mpc/h. At smaller separations ξ rings, as the multipoles end at the mesh's wavenumber.
_SEPARATIONS = 45, 170


class Curve(NamedTuple):
    """One method's fit, and how it is drawn."""

    label: str
    bao: Bao
    colour: str
    line: str

    @property
    def title(self) -> str:
        verdict = "BAO at" if self.bao.detected else "BAO not detected:"
        return f"{self.label}\n{verdict} {self.bao.significance:.1f}σ"


def bao_pictures(result: Result) -> Iterator[Picture]:
    assert result.bao and result.methods
    others = result.methods
    methods = {name: Curve(others[name].label, others[name].bao, *look) for name, look in _LOOKS.items()}
    methods["field"] = Curve("the field-level fit", result.bao, BLUE, "-")
    panels = [methods[name] for name in ("before", "standard", "field")]
    yield picture("bao_peak", "The acoustic peak", partial(_peaks, panels), 3.4)
    yield picture("bao_wiggles", "The wiggles", partial(_wiggles, panels), 6.0)
    yield picture("bao_dilations", "The dilations", partial(_dilations, list(methods.values())))


def _points_and_fit(axes: Axes, method: Curve, x: np.ndarray, values: Sequence[np.ndarray]) -> None:
    data, error, model = values
    axes.errorbar(x, data, error, fmt="o", color=method.colour, lw=1, ms=3)
    fine = np.linspace(x[0], x[-1], 300)
    axes.plot(fine, CubicSpline(x, model)(fine), color="black", lw=1)


def _peaks(methods: Sequence[Curve], figure: Figure) -> str:
    panels = figure.subplots(1, len(methods), sharey=True, squeeze=False)[0]
    for axes, method in zip(panels, methods, strict=True):
        s, *values = itemgetter("s", "xi", "error", "model")(method.bao.peak)
        shown = (s > _SEPARATIONS[0]) & (s < _SEPARATIONS[1])
        _points_and_fit(axes, method, s[shown], [(s**2 * each)[shown] for each in values])
        axes.set(title=method.title, xlabel="$s$ [Mpc/$h$]")
    panels[0].set_ylabel(r"$s^2 \xi_0(s)$ [(Mpc/$h$)²]")
    return (
        "The monopole of the correlation function, before and after reconstruction, with the best fit. Each "
        "field's broadband is replaced by that of the linear spectrum, so that the peaks can be compared. "
        "Neighbouring points are correlated."
    )


def _wiggles(methods: Sequence[Curve], figure: Figure) -> str:
    ells = methods[-1].bao.wiggles["ells"]
    panels = figure.subplots(len(ells), len(methods), sharex=True, sharey="row", squeeze=False)
    for column, method in zip(panels.T, methods, strict=True):
        k, *values = itemgetter("k", "data", "error", "model")(method.bao.wiggles)
        for row, axes in enumerate(column):
            axes.axhline(0, color=GREY, lw=0.5)
            _points_and_fit(axes, method, k, [k * each[row] for each in values])
        column[0].set_title(method.title)
        column[-1].set_xlabel(K_LABEL)
    for axes, ell in zip(panels[:, 0], ells, strict=True):
        axes.set_ylabel(rf"$k\, \Delta P_{ell}\, /\, P_0^\mathrm{{smooth}}$ [$h$/Mpc]")
    return (
        "The power spectrum's multipoles with the broadband subtracted, divided by the smooth monopole. The "
        "curves are the best fit. All fitted bins are drawn, averaged in pairs."
    )


def _contours(axes: Axes, method: Curve, filled: bool) -> float:
    """Returns how far from 1 they reach."""
    posterior = Posterior.of(method.bao.surface["chi2"])
    along, across = along_and_across(posterior.alpha[:, None], posterior.alpha_ap)
    density = posterior.probability
    ordered = np.sort(density, axis=None)
    levels = np.unique(np.interp([0.046, 0.317], np.cumsum(ordered), ordered))
    axes.contour(across, along, density, levels, colors=method.colour, linestyles=method.line)
    if filled:
        axes.contourf(across, along, density, [levels[-1], 1], colors=method.colour, alpha=0.3)
        for edge in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
            axes.plot(across[edge], along[edge], color=GREY, lw=0.5)
    inside = density >= levels[0]
    return np.abs([along[inside] - 1, across[inside] - 1]).max()


def _dilations(methods: Sequence[Curve], figure: Figure) -> str:
    plane, profile = figure.subplots(1, 2)
    reaches = []
    for method in methods:
        if method is methods[-1] or method.bao.detected:
            reaches.append(_contours(plane, method, filled=method is methods[-1]))
        alpha, delta = itemgetter("alpha", "delta_chi2")(method.bao.profile)
        label = method.label + " (not detected)" * (not method.bao.detected)
        profile.plot(alpha, delta, method.line, color=method.colour, label=label)
    reach = max(reaches[-3:])  # of the reconstructed fields
    limits = 1 - 1.1 * reach, 1 + 1.1 * reach
    plane.plot(1, 1, "+", color="black", ms=9)
    plane.set(xlim=limits, ylim=limits, xlabel=r"$\alpha_\perp$", ylabel=r"$\alpha_\parallel$", aspect=1)
    profile.set(xlabel=r"$\alpha$", ylabel=r"$\Delta\chi^2$", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=len(methods))
    caption = (
        "Left: the regions that hold 68% and 95% of the posterior of the dilations along and across the line "
        "of sight, for the fit and for each other method that detects the BAO. The cross is the fiducial "
        "cosmology, and thin lines are the edges of the prior. Right: −2 ln of the posterior of α."
    )
    return (
        "The BAO are not detected, so these mostly show the prior. " * (not methods[-1].bao.detected)
        + caption
    )
