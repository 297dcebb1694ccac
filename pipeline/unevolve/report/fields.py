"""Figures of the data, the reconstructed fields and the optimiser's progress."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from unevolve.report.contents import BoxSlices, Contents, FieldPair, Tracer
from unevolve.report.style import (
    BLUE,
    GREEN,
    GREY,
    K_LABEL,
    POWER_LABEL,
    RED,
    Picture,
    legend_above,
    picture,
)


def field_pictures(contents: Contents) -> Iterator[Picture]:
    yield slab_picture(contents, "linear_slices", "The initial field", *_linear_panels(contents.linear))
    if contents.samples:
        yield samples_picture(contents, *contents.samples)
    for tracer in contents.tracers:
        suffix, of = (f"_{tracer.name}", f" of {tracer.name}") if tracer.name else ("", "")
        yield slab_picture(contents, f"data_slices{suffix}", f"The data{of}", *_data_panels(tracer))
        yield picture(f"spectra{suffix}", f"Signal and noise{of}", partial(_spectra, contents, tracer))
        yield slab_picture(
            contents, f"nonlinear_slices{suffix}", f"The evolved field{of}", *_model_panels(tracer)
        )
    yield picture("transfer", "How much is recovered", partial(_recovery, contents))
    yield picture("convergence", "Convergence of the fit", partial(_convergence, contents), 3.4)


Panels = tuple[dict[str, np.ndarray], str]


def _linear_panels(field: FieldPair) -> Panels:
    caption = "The most probable linear field. The prior suppresses the modes that noise dominates."
    if field.true_image is None or field.filtered_image is None:
        return {"Reconstruction": field.image}, caption
    panels = {
        "Truth": field.true_image,
        "Truth, filtered": field.filtered_image,
        "Reconstruction": field.image,
    }
    return panels, caption + " The middle panel is the true field, filtered to the same power."


def _data_panels(tracer: Tracer) -> Panels:
    truth = {} if tracer.model.true_image is None else {"Without noise": tracer.model.true_image}
    masked = " Masked cells are grey." * bool(np.isnan(tracer.image).any())
    return {**truth, "Data": tracer.image}, "The overdensity that was analysed." + masked


def _model_panels(tracer: Tracer) -> Panels:
    model = tracer.model
    name, seen = ("Data", tracer.image) if model.true_image is None else ("Truth", model.true_image)
    panels = {name: seen, "Reconstruction": model.image, "Difference": seen - model.image}
    return panels, "The reconstructed initial field, evolved by the model."


def slab_picture(
    contents: Contents | BoxSlices, name: str, title: str, panels: Mapping[str, np.ndarray], caption: str
) -> Picture:
    width, depth = contents.extent

    def draw(figure: Figure) -> str:
        seen = np.abs(np.concatenate([image[np.isfinite(image)] for image in panels.values()]))
        limit = float(np.quantile(seen, 0.998)) or 1.0
        colours = colormaps["RdBu_r"].with_extremes(bad="#999999")
        row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, (label, image) in zip(row, panels.items(), strict=True):
            shown = axes.imshow(
                image.T, colours, vmin=-limit, vmax=limit, origin="lower", extent=(0, width, 0, depth)
            )
            axes.set(title=label, xlabel=f"${contents.axes[0]}$ [Mpc/$h$]")
            axes.spines[:].set_visible(True)
        row[0].set_ylabel(f"${contents.axes[1]}$ [Mpc/$h$]")
        figure.colorbar(shown, ax=row, label="δ", shrink=0.8)
        figure.set_layout_engine("compressed")
        return f"{caption} Averaged over a slab {contents.thickness:.3g} Mpc/h thick."

    return picture(name, title, draw, float(np.clip(7.2 / len(panels) * depth / width + 0.8, 2, 5)))


def samples_picture(
    contents: Contents | BoxSlices, summary: str, images: Mapping[str, tuple[np.ndarray, np.ndarray]]
) -> Picture:
    return picture("samples", "Posterior samples", partial(_samples, contents, summary, images), 5.4)


def _samples(
    contents: Contents | BoxSlices,
    summary: str,
    images: Mapping[str, tuple[np.ndarray, np.ndarray]],
    figure: Figure,
) -> str:
    grid, extent = (
        figure.subplots(2, len(images), sharex=True, sharey=True),
        (0, contents.extent[0], 0, contents.extent[1]),
    )
    for (upper, lower), (title, (mean, deviation)) in zip(grid.T, images.items(), strict=True):
        limit, most = (float(np.quantile(np.abs(image), 0.995)) or 1.0 for image in (mean, deviation))
        figure.colorbar(
            upper.imshow(mean.T, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=extent), shrink=0.7
        )
        figure.colorbar(
            lower.imshow(deviation.T, "viridis", vmin=0, vmax=most, origin="lower", extent=extent), shrink=0.7
        )
        upper.set_title(f"{title}: mean")
        lower.set(title="standard deviation", xlabel=f"${contents.axes[0]}$ [Mpc/$h$]")
    for axes in grid[:, 0]:
        axes.set_ylabel(f"${contents.axes[1]}$ [Mpc/$h$]")
    return f"{summary} One layer of cells is shown."


def _spectra(contents: Contents, tracer: Tracer, figure: Figure) -> str:
    axes, k = figure.subplots(), contents.k
    axes.plot(k, tracer.power, color=BLUE, marker="o", label="data")
    if tracer.model.true_power is not None:
        axes.plot(k, tracer.model.true_power, "--", color=GREEN, label="without noise")
    axes.plot(k, tracer.model.power, "-.", color=RED, label="model of the reconstruction")
    if np.any(tracer.noise_power > 0):
        axes.plot(k, tracer.noise_power, ":", color="black", label="noise")
    seen = np.concatenate([tracer.power, tracer.noise_power])
    seen = seen[seen > 0]
    axes.set(xlabel=K_LABEL, ylabel=POWER_LABEL, yscale="log", ylim=(seen.min() / 20, seen.max() * 2))
    axes.set_xlim(left=0)
    legend_above(axes, 4)
    return "Power of the observed cells. Modes are lost where the signal falls below the noise."


def _recovery(contents: Contents, figure: Figure) -> str:
    axes = figure.subplots()
    fields = [("initial", contents.linear, BLUE, "o"), ("evolved", contents.tracers[0].model, RED, "s")]
    known = False
    for name, field, colour, marker in fields:
        if field.true_power is not None and field.cross_power is not None:
            known = True
            correlation = field.cross_power / np.sqrt(field.power * field.true_power)
            axes.plot(contents.k, correlation, color=colour, marker=marker, label=f"{name}: correlation")
            ratio = np.sqrt(field.power / field.true_power)
            axes.plot(
                contents.k, ratio, "--", color=colour, marker=marker, mfc="w", label=f"{name}: amplitude"
            )
    k, correlation = contents.result.k, contents.result.mocks.correlation
    axes.plot(k, correlation, ":", color="black", label="initial, in the mocks: correlation")
    axes.set(xlabel=K_LABEL, ylabel="reconstruction against truth", ylim=(0, 1.1), xlim=(0, None))
    legend_above(axes)
    if not known:
        return "The true field is unknown, so this shows how well the mocks are reconstructed."
    return (
        "The correlation coefficient of the reconstruction with the truth, and its relative amplitude, "
        "which is the square root of the ratio of their powers."
    )


def _convergence(contents: Contents, figure: Figure) -> str:
    axes, fit = figure.subplots(), contents.result.reconstruction
    chi2 = np.array(contents.history["chi2"], float)
    excess = chi2 - chi2.min(initial=fit.chi2)
    if (above := excess > 0).any():
        axes.semilogy(np.flatnonzero(above), excess[above], color=BLUE, marker=".")
    else:
        axes.text(0.5, 0.5, "solved in one step", color=GREY, ha="center", transform=axes.transAxes)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(xlabel="iteration", ylabel="χ² above its final value")
    state = "converged" if fit.converged else "did NOT converge"
    return (
        f"The optimiser {state} in {fit.evaluations} evaluations of the model and its gradient. "
        "A nonlinear fit adds smaller scales in stages, so χ² first falls in steps."
    )
