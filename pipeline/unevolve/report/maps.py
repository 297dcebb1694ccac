"""The page of maps: supergalactic slices with the flow, shells on the sky, and the samples."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from unevolve.report.answer import maps_answer
from unevolve.report.contents import LocalView, MapContents, Slice
from unevolve.report.fields import samples_picture, slab_picture
from unevolve.report.layout import Section, box_line, page_files, provenance_section
from unevolve.report.style import Picture, picture

_DENSITY = "$\\log_{10}(1 + δ)$"
_ARROWS = 40
#: A survey that reaches under twice as far as this, in Mpc/h, gets no closer view.
_CLOSE = 85.0
_OUTLINE = [patheffects.withStroke(linewidth=2.5, foreground="white")]


def map_files(contents: MapContents) -> dict[str, bytes]:
    """The page is the report too, until a run with bandpowers has its own."""
    result = contents.result
    lines = [f"The fit took {result.reconstruction.evaluations} evaluations.", *contents.headlines]
    maps = Section("Maps", [*lines, *result.notes], pictures=list(map_pictures(contents)))
    files = page_files(maps_answer(result), box_line(result), [maps, provenance_section(result)])
    return files | {"maps.html": files["report.html"]}


def map_pictures(contents: MapContents) -> Iterator[Picture]:
    if view := contents.local:
        for number, plane in enumerate(view.slices):
            name, title = _plane_name(plane)
            yield picture(name, title, partial(_flow, view, plane, None), 7.6)
            if not number and plane.steps[-1] > 2 * _CLOSE and view.landmarks:
                yield picture(f"{name}_near", f"{title}, nearby", partial(_flow, view, plane, _CLOSE), 7.6)
        yield picture("shells", "Shells on the sky", partial(_shells, view), 2.3 * len(view.shells) + 0.8)
        if view.slices:
            yield picture("velocity_errors", "Errors of the velocities", partial(_errors, view), 3.6)
    caption = "The data, the most probable linear field, and the matter that it evolves into, in real space."
    yield slab_picture(contents.box, "maps", "Along the box's axes", contents.box.images, caption)
    yield samples_picture(contents.box, *contents.box.samples)


def _plane_name(plane: Slice) -> tuple[str, str]:
    normal = "XYZ"[3 - sum(plane.axes)]
    return f"supergalactic_{normal.lower()}", f"The plane SG{normal} = 0"


def _frame(axes: Axes, plane: Slice, reach: float | None) -> None:
    """The survey's edge and the observer, in a view that holds both."""
    steps = plane.steps
    axes.contour(steps, steps, plane.observed.T, [0.5], colors="black", linewidths=0.8, linestyles="--")
    axes.plot(0, 0, "*", color="gold", mec="black", ms=12, mew=0.7, zorder=5)
    margin = 0.05 * steps[-1]
    x, y = (
        (-reach, reach) if reach else (min(seen.min(), 0) - margin, max(seen.max(), 0) + margin)
        for seen in (steps[plane.observed.any(1)], steps[plane.observed.any(0)])
    )
    first, second = (f"SG{'XYZ'[axis]} [Mpc/$h$]" for axis in plane.axes)
    axes.set(xlim=x, ylim=y, xlabel=first, ylabel=second, aspect="equal")
    axes.spines[:].set_visible(True)


def _logarithm(density: np.ndarray) -> np.ndarray:
    return np.log10(np.maximum(1 + density, 0.05))


def _density_scale(*images: np.ndarray) -> Normalize:
    seen = np.concatenate([_logarithm(image[np.isfinite(image)]) for image in images])
    low, high = np.quantile(seen, [0.002, 0.9995])
    return TwoSlopeNorm(0, min(low, -0.01), max(high, 0.01))


def _flow(view: LocalView, plane: Slice, reach: float | None, figure: Figure) -> str:
    axes, steps = figure.subplots(), plane.steps
    colours, scale = colormaps["RdBu_r"].with_extremes(bad="#BBBBBB"), _density_scale(plane.density)
    image, ends = _logarithm(plane.density).T, (steps[0], steps[-1]) * 2
    shown = axes.imshow(image, colours, scale, origin="lower", extent=ends, interpolation="bicubic")
    _frame(axes, plane, reach)
    width = max(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim()))
    every = slice(None, None, max(round(width / _ARROWS / (steps[1] - steps[0])), 1))
    u, v = plane.flow[every, every].T
    arrows = axes.quiver(
        steps[every], steps[every], u, v, angles="xy", scale_units="xy", scale=450 * _ARROWS / width,
        width=0.0016, color="#222222", pivot="middle",
    )  # fmt: skip
    axes.quiverkey(arrows, 0.82, -0.065, 500, "500 km/s", labelpos="E")
    for name, place in view.landmarks.items():
        near = abs(place[3 - sum(plane.axes)]) < 5 + 0.17 * np.linalg.norm(place)
        if near and np.abs(place).max() < (reach or np.inf):
            at = tuple(place[list(plane.axes)])
            axes.plot(*at, "o", mfc="none", mec="black", ms=11)
            side = -1 if at[0] < -0.5 * np.linalg.norm(place) else 1  # away from the crowded middle
            align = "left" if side > 0 else "right"
            axes.annotate(
                name, at, (8 * side, 7), textcoords="offset points", ha=align, path_effects=_OUTLINE
            )
    figure.colorbar(shown, label=_DENSITY, shrink=0.7)
    figure.set_layout_engine("compressed")
    return (
        "The most probable matter density in real space, and its velocity within the plane. The star is the "
        "observer, and the dashed line is the survey's edge. Circles mark where clusters are known to be."
    )


def _shells(view: LocalView, figure: Figure) -> str:
    grid = figure.subplots(len(view.shells), 2, subplot_kw={"projection": "mollweide"}, squeeze=False)
    x, y = np.radians(np.arange(-180, 181)), np.radians(np.arange(-90, 91))
    middles = (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2
    fastest = np.nanquantile(np.abs([shell.outflow for shell in view.shells]), 0.995)
    scales = _density_scale(*(shell.density for shell in view.shells)), Normalize(-fastest, fastest)
    for column, scale, words in zip(grid.T, scales, (_DENSITY, "radial velocity [km/s]"), strict=True):
        for axes, shell in zip(column, view.shells, strict=True):
            image = _logarithm(shell.density) if words == _DENSITY else shell.outflow
            colours = colormaps["RdBu_r" if words == _DENSITY else "PuOr_r"].with_extremes(bad="#BBBBBB")
            shown = axes.pcolormesh(x, y, image, cmap=colours, norm=scale)
            if shell.observed.any() and not shell.observed.all():
                axes.contour(*middles, shell.observed, [0.5], colors="black", linewidths=0.5, linestyles="--")
            axes.set(title=f"{shell.distance:.0f} Mpc/$h$", xticks=[], yticks=[])
            for name, (longitude, latitude, distance) in view.on_sky.items():
                if abs(distance - shell.distance) < 4 + 0.03 * distance:
                    at = -np.radians((longitude + 180) % 360 - 180), np.radians(latitude)
                    axes.plot(*at, "o", mfc="none", mec="black", ms=9)
                    axes.annotate(
                        name, at, (6, -11), textcoords="offset points", path_effects=_OUTLINE, size=8
                    )
        figure.colorbar(shown, ax=column, label=words, location="bottom", shrink=0.8, pad=0.02)
    return "Galactic l is 0 in the middle, and rises to the left. The survey's edge is dashed."


def _errors(view: LocalView, figure: Figure) -> str:
    row = figure.subplots(1, len(view.slices), squeeze=False)[0]
    scale = Normalize(*np.nanquantile([plane.error for plane in view.slices], [0, 0.99]))
    for axes, plane in zip(row, view.slices, strict=True):
        shown = axes.pcolormesh(plane.steps, plane.steps, plane.error.T, cmap="viridis", norm=scale)
        _frame(axes, plane, None)
    figure.colorbar(shown, ax=row, label="km/s", shrink=0.7)
    return (
        "The error of the radial velocity at an observed redshift, away from groups and collapsing "
        "structures. It includes motions that the mesh does not resolve, and the flow from beyond the box."
    )
