"""Sets the data's power spectrum and counts in cells beside the mocks', and names why they may differ."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from unevolve.estimator.layout import Layout
from unevolve.estimator.settings import EstimatorSettings, TracerSettings
from unevolve.results.findings import Finding, warning
from unevolve.results.sections import Comparison
from unevolve.store.schemas import Fit

_COMPARED = ("monopole", "quadrupole", "hexadecapole", "cells")
#: The limits below are choices.
#: Below this k, in h/Mpc, the power is close to linear. At least `_FEWEST_MODES` are used.
_LARGE_SCALES, _FEWEST_MODES = 0.15, 200
#: How far the data must be from the mocks: in σ, and as a fraction of the monopole.
_SIGNIFICANT, _WRONG_POWER, _WRONG_QUADRUPOLE = 4.0, 0.2, 0.15
#: The fraction of the volume that may be empty beyond what the mocks have.
_EMPTY = 0.01


def compare(settings: EstimatorSettings, data: Fit, mocks: Sequence[Fit]) -> dict[str, Comparison]:
    """Of each tracer. Checkpoints of the first release have nothing to compare."""
    found = {}
    for number, tracer in enumerate(settings.tracers):
        own, *others = (
            (fit.get("statistics") or [{}] * (number + 1))[number] or {} for fit in (data, *mocks)
        )
        if own and all(others) and len(others) > 1:
            mean = {name: np.mean([m[name] for m in others], 0) for name in _COMPARED}
            mean |= {"empty": max(m["empty"] for m in others), "thinnest": min(m["thinnest"] for m in others)}
            scatter = {name: np.std([m[name] for m in others], 0, ddof=1) for name in _COMPARED}
            sides = {"data": own, "mocks": mean, "scatter": scatter}
            found[tracer.name or "data"] = Comparison.from_json(own | sides)
    return found


def causes(
    settings: EstimatorSettings,
    comparison: Mapping[str, Comparison],
    layout: Layout,
    values: Mapping[str, float],
) -> Iterator[Finding]:
    """At most one warning for each tracer: holes in the data distort all else. `values` are the mocks'."""
    for tracer in settings.tracers:
        if found := comparison.get(tracer.name or "data"):
            cause = _holes(tracer, found) or _anisotropy(settings, tracer, found)
            if cause := cause or _amplitude(tracer, found, layout, values, len(settings.tracers) == 1):
                yield cause


def _holes(tracer: TracerSettings, found: Comparison) -> Finding | None:
    density, axis, place = found.data.thinnest
    if density < 0.25 * found.mocks.thinnest[0] and not tracer.footprint and not tracer.templates:
        return warning(
            "missing_slab",
            "A slab of [{section}] is missing: the plane at {axis} = {place:.4g} Mpc/h has {density:.0%} of "
            "the mean density. Check that all files are there, and box.size; or set {section}.mask.",
            section=tracer.section,
            axis=axis,
            place=place,
            density=max(density, 0),
        )
    if found.data.empty <= 2 * found.mocks.empty + _EMPTY:
        return None
    fix = "part of the box was not observed, or a file is missing: set {section}.mask."
    if tracer.footprint:
        fix = (
            "{section}."
            + tracer.footprint
            + " does not fit the data: check its axes, its origin and its units."
        )
    return warning(
        "empty_regions",
        "{data:.0%} of the volume that counts as observed is empty in [{section}], against at most "
        "{mocks:.0%} in the mocks. Most likely " + fix,
        section=tracer.section,
        data=found.data.empty,
        mocks=found.mocks.empty,
    )


def _large_scales(found: Comparison, name: str) -> tuple[float, float, float]:
    """A multipole of the data and of the mocks, over the mocks' monopole; and the error of the first."""
    modes = found.modes
    used = (found.k < _LARGE_SCALES) | (np.cumsum(modes) - modes < _FEWEST_MODES)
    weights = used * modes / modes[used].sum() / np.maximum(found.mocks.monopole, 1e-300)
    data, mocks = (float(weights @ getattr(side, name)) for side in (found.data, found.mocks))
    gaussian = (2 if name == "monopole" else 10) / modes[used].sum()
    return data, mocks, float(np.sqrt(max(np.sum((weights * getattr(found.scatter, name)) ** 2), gaussian)))


def _anisotropy(settings: EstimatorSettings, tracer: TracerSettings, found: Comparison) -> Finding | None:
    data, mocks, error = _large_scales(found, "quadrupole")
    data /= max(_large_scales(found, "monopole")[0], 1e-300)
    if abs(data - mocks) < max(_SIGNIFICANT * error, _WRONG_QUADRUPOLE) or tracer.templates:
        return None
    fix = "set model.redshift_space = true if they are in redshift space, and model.line_of_sight."
    if settings.redshift_space:
        if min(data, mocks) > 0.4 * max(data, mocks):
            return None  # as a wrong bias does
        fix = "check model.line_of_sight and {section}.velocity_unit, and that they are in redshift space."
    template = (
        "The quadrupole of [{section}] is {data:.2f} of the monopole, against {mocks:.2f} in the mocks: "
    )
    return warning("wrong_quadrupole", template + fix, section=tracer.section, data=data, mocks=mocks)


def _amplitude(
    tracer: TracerSettings, found: Comparison, layout: Layout, values: Mapping[str, float], alone: bool
) -> Finding | None:
    ratio, _, error = _large_scales(found, "monopole")
    if not tracer.sparse or tracer.templates or abs(ratio - 1) < max(_SIGNIFICANT * error, _WRONG_POWER):
        return None
    own = f"{tracer.name}.bias".lstrip(".")
    name = own if own in values or own in layout.labels else "bias"
    seen = "On large scales [{section}] has {ratio:.2g} times the mocks' power"
    if own in layout.fitted or (name in layout.fitted and alone):
        return warning(
            "wrong_shape",
            seen
            + ", although its bias was fitted. Most likely the fiducial spectrum has the wrong shape, or "
            "a prior is too narrow: check [cosmology] and [priors], or raise estimator.iterations.",
            section=tracer.section,
            ratio=ratio,
        )
    bias, fix = values.get(name, 1.0), 'add "{name}" to parameters.fit, or set its value'
    fix = "set its fiducial value there" if own in layout.parameters else fix
    return warning(
        "wrong_bias",
        seen
        + ". Most likely its bias is not {bias:.3g} but {side} {bound:.2g}: "
        + fix
        + ". A wrong cosmology.redshift can also do this.",
        secret={"bias": bias, "bound": bias * np.sqrt(ratio)},
        section=tracer.section,
        ratio=ratio,
        side="above" if ratio > 1 else "below",
        name=own,
    )
