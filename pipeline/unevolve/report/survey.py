"""Figures of a survey: its sky, its n(z), and wedges through its data and their reconstruction."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from unevolve.report.contents import Contents, SkyView, Wedge
from unevolve.report.style import BLUE, GREY, RED, Picture, legend_above, picture

#: In degrees.
_RA_STEPS = (0.5, 1, 2, 5, 10, 15, 30, 45, 60, 90, 180)


def survey_pictures(contents: Contents) -> Iterator[Picture]:
    for tracer in contents.tracers:
        if tracer.sky:
            suffix, of = (f"_{tracer.name}", f" of {tracer.name}") if tracer.name else ("", "")
            yield picture(f"sky{suffix}", f"The survey{of}", partial(_selection, tracer.sky), 3.4)
            yield picture(
                f"wedges{suffix}",
                f"Wedges{of}",
                partial(_wedges, tracer.sky),
                2.5 * len(tracer.sky.wedges) + 0.9,
            )


def _selection(sky: SkyView, figure: Figure) -> str:
    angular, radial = figure.subplots(1, 2, width_ratios=[1.7, 1])
    seen = np.where(sky.completeness > 0, sky.completeness, np.nan)
    shown = angular.imshow(
        seen, "viridis", origin="lower", extent=(0, 360, -90, 90), vmin=0, interpolation="nearest"
    )
    for wedge in sky.wedges:
        angular.axhline(wedge.declination, color=RED, lw=0.6, ls="--")
    angular.set(xlabel="RA [°]", ylabel="Dec [°]", xlim=(360, 0))
    figure.colorbar(shown, label="completeness", shrink=0.7)
    if sky.density is not None:
        radial.plot(sky.redshift, sky.density, "o", color="black", ms=3, label="data")
    radial.plot(sky.redshift, sky.expected_density, color=BLUE, label="selection")
    radial.set(xlabel="$z$", ylabel="$n$ [($h$/Mpc)³]", ylim=(0, None))
    radial.ticklabel_format(axis="y", style="plain")
    legend_above(radial)
    return "The footprint that was used, with the wedges dashed; and the number density by redshift."


def _wedges(sky: SkyView, figure: Figure) -> str:
    grid = figure.subplots(len(sky.wedges), len(sky.wedges[0].images), squeeze=False)
    for column, title in zip(grid.T, sky.wedges[0].images, strict=True):
        values = np.abs([wedge.images[title] for wedge in sky.wedges])
        limit = float(np.quantile(seen, 0.995)) if (seen := values[np.isfinite(values)]).size else 0.0
        for axes, wedge in zip(column, sky.wedges, strict=True):
            shown = _wedge(axes, sky, wedge, title, limit or 1.0)
        figure.colorbar(shown, ax=column, location="bottom", label="δ", shrink=0.8, extend="both")
    return (
        "Cones of constant declination, unrolled so that all lengths in them are true. East is to the left, "
        "and the arc is marked with the RA."
    )


def unrolled(right_ascension: np.ndarray, distance: np.ndarray, declination: float) -> np.ndarray:
    """x and y as [distance, RA], with RA 0 upward. A degree of RA spans cos(Dec) degrees of the sky."""
    angle = np.radians(right_ascension) * np.cos(np.radians(declination))
    return np.array([np.outer(distance, -np.sin(angle)), np.outer(distance, np.cos(angle))])


def _wedge(axes: Axes, sky: SkyView, wedge: Wedge, title: str, limit: float) -> QuadMesh:
    image, (near, far) = wedge.images[title], sky.distance[[0, -1]]
    seen = np.flatnonzero(np.isfinite(image).any(0))
    first, last = (seen[0], seen[-1] + 1) if seen.size else (0, image.shape[1])
    edges = sky.right_ascension[first : last + 1]

    def place(right_ascension: np.ndarray, distance: Any) -> np.ndarray:
        return unrolled(right_ascension - edges.mean(), distance, wedge.declination)

    shown = axes.pcolormesh(
        *place(edges, sky.distance), image[:, first:last], cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    rim = place(edges, [near, far])
    axes.plot(*np.hstack([rim[:, 0], rim[:, 1, ::-1], rim[:, 0, :1]]), color=GREY, lw=0.6)
    # Marks are as far apart as their labels need, whatever the wedge's shape.
    size, arc = np.ptp(rim.reshape(2, -1), axis=1).max(), np.linalg.norm(np.diff(rim[:, 1]), axis=0).sum()
    step = next((s for s in _RA_STEPS if s * arc / np.ptp(edges) > 0.25 * size), _RA_STEPS[-1])
    for mark in step * np.arange(np.ceil(edges[0] / step), np.floor(edges[-1] / step - 1e-9) + 1):
        (x, y) = place(np.array([mark]), far + size * np.array([0, 0.02, 0.08, 0.13]))[:, :, 0]
        axes.plot(x[:2], y[:2], color=GREY, lw=0.8)
        axes.text(x[2], y[2], f"{mark % 360:g}°", fontsize=7, ha="center", va="center")
        axes.update_datalim([(x[3], y[3])])
    axes.set(title=f"{title}, Dec {wedge.declination:z.0f}°", xlabel="$x$ [Mpc/$h$]", ylabel="$y$ [Mpc/$h$]")
    axes.set_aspect("equal", "datalim")
    axes.use_sticky_edges = False
    axes.margins(0.08)
    axes.autoscale_view()
    axes.tick_params(labelsize=7)
    return shown
