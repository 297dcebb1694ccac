"""Figures of a survey: its sky, its n(z), and wedges through its data and their reconstruction."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from unevolve.report.contents import Contents, SkyView
from unevolve.report.style import BLUE, RED, Picture, legend_above, picture


def survey_pictures(contents: Contents) -> Iterator[Picture]:
    for tracer in contents.tracers:
        if tracer.sky:
            suffix, of = (f"_{tracer.name}", f" of {tracer.name}") if tracer.name else ("", "")
            yield picture(f"sky{suffix}", f"The survey{of}", partial(_selection, tracer.sky), 3.4)
            yield picture(
                f"wedges{suffix}",
                f"Wedges{of}",
                partial(_wedges, tracer.sky),
                2.1 * len(tracer.sky.wedges) + 0.6,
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
    angle = np.radians(sky.right_ascension - sky.right_ascension.mean())
    x, y = np.outer(sky.distance, -np.sin(angle)), np.outer(sky.distance, np.cos(angle))
    grid = figure.subplots(len(sky.wedges), len(sky.wedges[0].images), squeeze=False)
    for row, wedge in zip(grid, sky.wedges, strict=True):
        for axes, (title, image) in zip(row, wedge.images.items(), strict=True):
            limit = float(np.nanquantile(np.abs(image), 0.995)) or 1.0
            axes.pcolormesh(x, y, image, cmap=colormaps["RdBu_r"], vmin=-limit, vmax=limit)
            axes.set(title=f"{title}, Dec {wedge.declination:.0f}°", aspect="equal")
            axes.tick_params(labelsize=7)
    first, last = sky.right_ascension[[0, -1]] % 360
    return (
        f"Cones of constant declination, laid flat, in Mpc/h. RA runs from {first:.0f}° on the right to "
        f"{last:.0f}° on the left. Red is dense, and each panel has its own scale."
    )
