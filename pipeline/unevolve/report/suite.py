"""The histograms of a suite's pulls."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unevolve.estimator.checks.scatter import Scatter
from unevolve.report.style import SKY, picture

_COLUMNS, _MOST = 3, 6
#: A pull beyond this is drawn in the last bin.
_LIMIT = 4.0
#: Each of these is a dilation times a constant, and so has the same pulls.
_REPEATED = {"DM_over_rd": "alpha_perpendicular", "DH_over_rd": "alpha_parallel"}
_TITLES = {
    "alpha": "$\\alpha$",
    "alpha_parallel": "$\\alpha_\\parallel$",
    "alpha_perpendicular": "$\\alpha_\\perp$",
    "alpha_ap": "$\\alpha_\\mathrm{AP}$",
    "sigma8": "$\\sigma_8$",
    "omega_m": "$\\Omega_m$",
    "f_sigma8": "$f\\sigma_8$",
}


def pulls_picture(summary: Mapping[str, Scatter]) -> bytes:
    """A panel for each of the first estimates, and one for all the bandpowers together."""
    bands = [own for name, own in summary.items() if name.startswith("power_")]
    panels = {
        _TITLES.get(name, name): [own]
        for name, own in summary.items()
        if not name.startswith("power_") and _REPEATED.get(name) not in summary
    }
    panels = dict(list(panels.items())[: _MOST - bool(bands)]) | ({"bandpowers": bands} if bands else {})
    columns = len(panels) if len(panels) <= 4 else _COLUMNS
    rows = -(-len(panels) // columns)
    return picture("pulls", "The pulls", partial(_draw, panels, rows, columns), 2.7 * rows).png


def _draw(panels: Mapping[str, list[Scatter]], rows: int, columns: int, figure: Figure) -> str:
    for place, (title, estimates) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, place + 1)
        pulls = np.concatenate([own["pulls"] for own in estimates])
        width = 0.5 if len(pulls) >= 100 else 1.0
        edges, x = np.arange(-_LIMIT, _LIMIT + width / 2, width), np.linspace(-_LIMIT, _LIMIT, 200)
        axes.hist(np.clip(pulls, -_LIMIT, _LIMIT), edges.tolist(), color=SKY, edgecolor="white")
        axes.plot(x, len(pulls) * width * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color="black", lw=1)
        about = "mean" if estimates[0]["truth"] is None else "truth"
        axes.set_title(f"{title}: rms {np.sqrt(np.mean(pulls**2)):.2f}")
        axes.set_xlabel(f"(estimate − {about}) / error")
        axes.set_ylabel("count" if place % columns == 0 else "")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, nbins=5))
    return "The curve is a Gaussian of unit variance."
