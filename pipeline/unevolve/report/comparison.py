"""The figure that sets the data beside their mocks."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from unevolve.report.contents import Contents
from unevolve.report.style import BLUE, GREEN, K_LABEL, PALE, RED, Picture, legend_above, picture
from unevolve.results.sections import Comparison

_MULTIPOLES = {"monopole": (BLUE, "o"), "quadrupole": (RED, "s"), "hexadecapole": (GREEN, "^")}


def comparison_pictures(contents: Contents) -> Iterator[Picture]:
    anisotropic = contents.result.provenance.config["model"]["redshift_space"]
    for tracer in contents.tracers:
        if found := contents.result.comparison.get(tracer.name or "data"):
            suffix, of = (f"_{tracer.name}", f" of {tracer.name}") if tracer.name else ("", "")
            yield picture(
                f"comparison{suffix}", f"Data and mocks{of}", partial(_draw, found, anisotropic), 5.2
            )


def _draw(found: Comparison, anisotropic: bool, figure: Figure) -> str:
    (spectra, cells), (misses, cell_misses) = figure.subplots(2, 2, sharex="col", height_ratios=(3, 1))
    k, edges = found.k, found.density_edges

    def sides(name: str) -> list[np.ndarray]:
        return [getattr(side, name) for side in (found.data, found.mocks, found.scatter)]

    for name, (colour, marker) in list(_MULTIPOLES.items())[: 3 if anisotropic else 1]:
        data, mean, scatter = (k * values for values in sides(name))
        spectra.fill_between(k, mean - 2 * scatter, mean + 2 * scatter, color=colour, alpha=0.25, lw=0)
        spectra.plot(k, data, marker, color=colour, label=name)
        misses.plot(k, (data - mean) / scatter, marker, color=colour)
    spectra.set(ylabel="$k P(k)$ [(Mpc/$h$)²]", xlim=(0, None))
    legend_above(spectra)
    (data, mean, scatter), centres = sides("cells"), np.sqrt(edges[:-1] * edges[1:])
    cells.fill_between(
        centres, mean - 2 * scatter, mean + 2 * scatter, color=BLUE, alpha=0.25, lw=0, label="mocks"
    )
    cells.plot(centres, data, "o", color="black", label="data")
    cells.set(ylabel="fraction of the cells", xscale="log", yscale="log", ylim=(1e-4, 1))
    cells.set_xticks([0.2, 0.5, 1, 2, 5], ["0.2", "0.5", "1", "2", "5"])
    cell_misses.tick_params(which="minor", labelbottom=False)
    cell_misses.plot(centres, (data - mean) / scatter, "o", color="black")
    for axes, label in ((misses, K_LABEL), (cell_misses, "1 + δ")):
        axes.axhspan(-2, 2, color=PALE, lw=0, zorder=0)
        axes.set(xlabel=label, ylabel="data − mocks [σ]")
    legend_above(cells)
    return (
        "Points are the data as they were fitted, and bands hold 95% of the mocks. On the right, the "
        f"counts in Gaussian cells of radius {found.radius:.3g} Mpc/h."
    )
