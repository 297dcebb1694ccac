"""Sets the data's power spectrum and counts in cells beside the mocks', and names why they may differ."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from unevolve.estimator.layout import Layout
from unevolve.estimator.settings import EstimatorSettings, TracerSettings
from unevolve.store.schemas import Fit

Meta = Mapping[str, Any]

_COMPARED = ("monopole", "quadrupole", "hexadecapole", "cells")
#: The limits below are choices.
#: Below this k, in h/Mpc, the power is close to linear. At least `_FEWEST_MODES` are used.
_LARGE_SCALES, _FEWEST_MODES = 0.15, 200
#: How far the data must be from the mocks: in σ, and as a share of the monopole.
_SIGNIFICANT, _WRONG_POWER, _WRONG_QUADRUPOLE = 4.0, 0.2, 0.15
#: The share of the volume that may be empty beyond what the mocks have.
_EMPTY = 0.01


def compare(settings: EstimatorSettings, data: Fit, mocks: Sequence[Fit]) -> dict[str, Any]:
    """The key `comparison` of result.json. Checkpoints of the first release have nothing to compare."""
    found = {}
    for number, tracer in enumerate(settings.tracers):
        own, *others = (
            (fit.get("statistics") or [{}] * (number + 1))[number] or {} for fit in (data, *mocks)
        )
        if own and all(others) and len(others) > 1:
            found[tracer.name or "data"] = {
                **{name: own[name] for name in ("k", "modes", "radius", "density_edges")},
                "data": {name: own[name] for name in (*_COMPARED, "empty", "thinnest")},
                "mocks": {name: np.mean([m[name] for m in others], 0) for name in _COMPARED}
                | {"empty": max(m["empty"] for m in others), "thinnest": min(m["thinnest"] for m in others)},
                "scatter": {name: np.std([m[name] for m in others], 0, ddof=1) for name in _COMPARED},
            }
    return found


def causes(
    settings: EstimatorSettings, comparison: Meta, layout: Layout, values: Mapping[str, float]
) -> Iterator[str]:
    """At most one warning for each tracer: holes in the data distort all else. `values` are the mocks'."""
    for tracer in settings.tracers:
        if found := comparison.get(tracer.name or "data"):
            cause = _holes(tracer, found) or _anisotropy(settings, tracer, found)
            if cause := cause or _amplitude(tracer, found, layout, values, len(settings.tracers) == 1):
                yield cause


def _holes(tracer: TracerSettings, found: Meta) -> str | None:
    data, mocks, where = found["data"], found["mocks"], tracer.section
    footprint = tracer.footprint and f"{where}.{tracer.footprint}"
    density, axis, place = data["thinnest"]
    if density < 0.25 * mocks["thinnest"][0] and not footprint and not tracer.templates:
        return (
            f"A slab of [{where}] is missing: the plane at {axis} = {place:.4g} Mpc/h has "
            f"{max(density, 0):.0%} of the mean density. Check that all files are there, and box.size; or "
            f"set {where}.mask."
        )
    if data["empty"] > 2 * mocks["empty"] + _EMPTY:
        fix = (
            f"{footprint} does not fit the data: check its axes, its origin and its units"
            if footprint
            else f"part of the box was not observed, or a file is missing: set {where}.mask"
        )
        return (
            f"{data['empty']:.0%} of the volume that counts as observed is empty in [{where}], against at "
            f"most {mocks['empty']:.0%} in the mocks. Most likely {fix}."
        )
    return None


def _large_scales(found: Meta, name: str) -> tuple[float, float, float]:
    """A multipole of the data and of the mocks, over the mocks' monopole; and their difference in σ."""
    modes = np.array(found["modes"])
    used = (np.array(found["k"]) < _LARGE_SCALES) | (np.cumsum(modes) - modes < _FEWEST_MODES)
    weights = used * modes / modes[used].sum() / np.maximum(found["mocks"]["monopole"], 1e-300)
    data, mocks = (float(weights @ found[side][name]) for side in ("data", "mocks"))
    gaussian = (2 if name == "monopole" else 10) / modes[used].sum()
    return data, mocks, float(np.sqrt(max(np.sum((weights * found["scatter"][name]) ** 2), gaussian)))


def _anisotropy(settings: EstimatorSettings, tracer: TracerSettings, found: Meta) -> str | None:
    data, mocks, error = _large_scales(found, "quadrupole")
    data /= max(_large_scales(found, "monopole")[0], 1e-300)
    if abs(data - mocks) < max(_SIGNIFICANT * error, _WRONG_QUADRUPOLE) or tracer.templates:
        return None
    fix = "set model.redshift_space = true if they are in redshift space, and model.line_of_sight"
    if settings.redshift_space:
        if min(data, mocks) > 0.4 * max(data, mocks):
            return None  # as a wrong bias does
        fix = (
            f"check model.line_of_sight and {tracer.section}.velocity_unit, and that they are in redshift "
            "space"
        )
    return (
        f"The quadrupole of [{tracer.section}] is {data:.2f} of the monopole, against {mocks:.2f} in the "
        f"mocks: {fix}."
    )


def _amplitude(
    tracer: TracerSettings, found: Meta, layout: Layout, values: Mapping[str, float], alone: bool
) -> str | None:
    ratio, _, error = _large_scales(found, "monopole")
    if not tracer.sparse or tracer.templates or abs(ratio - 1) < max(_SIGNIFICANT * error, _WRONG_POWER):
        return None
    own = f"{tracer.name}.bias".lstrip(".")
    name = own if own in values or own in layout.labels else "bias"
    seen = f"On large scales [{tracer.section}] has {ratio:.2g} times the mocks' power"
    if own in layout.fitted or (name in layout.fitted and alone):
        return (
            f"{seen}, although its bias was fitted. Most likely the fiducial spectrum has the wrong shape, "
            "or a prior is too narrow: check [cosmology] and [priors], or raise estimator.iterations."
        )
    bias, fix = values.get(name, 1.0), f'add "{own}" to parameters.fit, or set its value'
    fix = "set its fiducial value there" if own in layout.parameters else fix
    return (
        f"{seen}. Most likely its bias is not {bias:.3g} but {'above' if ratio > 1 else 'below'} "
        f"{bias * np.sqrt(ratio):.2g}: {fix}. A wrong cosmology.redshift can also do this."
    )
