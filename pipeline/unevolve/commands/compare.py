"""Compares a survey's velocities with measured distances, for the flow from outside it and for fσ8."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from unevolve.commands.export import check_destination
from unevolve.commands.query import Maps
from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.errors import InputError
from unevolve.estimator.flows.distance_fit import fit_distances
from unevolve.io.drafts import replacing
from unevolve.io.sky.coordinates import axes_of
from unevolve.io.tables.writing import require_suffix
from unevolve.launch.progress import say
from unevolve.parallel import Intracomm, on_root, together
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.maps.view import motion_line

FORMAT = 1
#: In km/s. Nearer than this, a velocity is too large a part of the redshift for the modulus to be linear.
NEAREST = 2000.0
_FEWEST = 20


class Measured(TypedDict):
    """Numbers, or vectors on Galactic axes."""

    value: Any
    error: Any


class Comparison(TypedDict):
    format: int
    reading: str
    rows: int
    chi2: float
    chi2_fall: float
    amplitude: Measured
    f_sigma8: Measured
    hubble_constant: Measured
    external_flow: Measured
    observer_velocity: NotRequired[list[float]]


def compare_distances(
    directory: str | Path,
    source: Any,
    comm: Intracomm,
    overrides: Iterable[str] = (),
    columns: tuple[str | None, str | None] = (None, None),
    cz_range: tuple[float, float] | None = None,
    scatter: float | None = None,
) -> Comparison:
    """`columns` name the moduli and their errors. `scatter`, in km/s, replaces the velocities' errors."""
    maps, (low, high) = Maps(directory, comm), cz_range or (NEAREST, math.inf)
    # Here a # before a row is how one leaves out an outlier.
    targets = maps.targets(source, overrides, marked_names=False)
    with together(comm):
        if not 0 < low < high or not 0 <= (scatter or 0) < math.inf:
            raise InputError("--range needs a least and a greater cz above 0, and --scatter a speed, in km/s")
        moduli, errors = targets.moduli(*columns)
    found, orbit = maps.at(targets)
    cz = targets.redshift * LIGHT_SPEED
    used = (cz > low) & (cz < high) & (cz < maps.cosmology.redshift_at(maps.about["far"]) * LIGHT_SPEED)
    used &= (moduli > 20) & (moduli < 50) & (errors > 0) & (errors < 9)
    used &= ~found.outside if not cz_range else True
    with together(comm):
        if used.sum() < _FEWEST:
            raise InputError(
                f"{targets.name} has {used.sum()} rows within the survey, at cz from {low:g} to {high:g} "
                f"km/s, that have a distance modulus and its error: {_FEWEST} are needed; check --modulus "
                "and --range"
            )
    # An orbit within a group is measured, not predicted, so it is no part of what the amplitude scales.
    redshift = ((1 + targets.redshift) / (1 + orbit / LIGHT_SPEED) - 1)[used]
    shared, external = found._correlated, maps.about["external"]
    shared = shared._replace(places=shared.places[used], of_field=shared.of_field[used], external=0.0)
    spread = (
        np.sqrt(found.vpec_error[used] ** 2 - external**2)
        if scatter is None
        else np.full(used.sum(), scatter)
    )
    fit = on_root(
        comm,
        lambda: fit_distances(
            maps.cosmology,
            targets.sight[used],
            redshift,
            (moduli[used], errors[used]),
            ((found.vpec - orbit)[used], spread),
            lambda columns: np.concatenate([block @ columns for _, block in shared.blocks()]),
        ),
    )

    about = maps.stored.meta["result"]["maps"]
    galactic = axes_of("galactic")
    sigma = np.sqrt(np.diag(fit.covariance))
    hubble, flow = 100 * 10 ** (-fit.values[0] / 5), fit.values[1:4]
    result: Comparison = {
        "format": FORMAT,
        "reading": targets.reading,
        "rows": int(used.sum()),
        "chi2": fit.chi2,
        "chi2_fall": fit.chi2_without - fit.chi2,
        "amplitude": _measured(fit.values[4], sigma[4]),
        "f_sigma8": _measured(fit.values[4] * about["f_sigma8"], sigma[4] * about["f_sigma8"]),
        "hubble_constant": _measured(hubble, hubble * sigma[0] * math.log(10) / 5),
        "external_flow": _measured(
            galactic @ flow, np.sqrt(np.diag(galactic @ fit.covariance[1:4, 1:4] @ galactic.T))
        ),
    }
    if "observer_velocity" in about:
        result["observer_velocity"] = (
            galactic @ (fit.values[4] * np.array(about["observer_velocity"]) + flow)
        ).tolist()
    return result


def _measured(value: Any, error: Any) -> Measured:
    return {"value": np.asarray(value).tolist(), "error": np.asarray(error).tolist()}


def show_comparison(result: Comparison, directory: str, to: str | None, comm: Intracomm) -> None:
    on_root(comm, lambda: say(result["reading"]))
    on_root(comm, lambda: print("\n".join(_lines(result))))
    if to:
        with together(comm):
            require_suffix(Path(to), (".json",))
            check_destination(RunDirectory(directory), Path(to))
        with replacing(Path(to), comm) as draft:
            on_root(comm, lambda: draft.write_text(json.dumps(result, indent=1) + "\n"))


def _lines(result: Comparison) -> list[str]:
    def measured(found: Measured, digits: int) -> str:
        return f"{found['value']:.{digits}f} ± {found['error']:.{digits}f}"

    flow, galactic = result["external_flow"], axes_of("galactic")
    parts = ", ".join(f"{v:z.0f} ± {e:.0f}" for v, e in zip(flow["value"], flow["error"], strict=True))
    lines = [
        f"χ² = {result['chi2']:.0f} for {result['rows']} distances. The velocities lower it by "
        f"{result['chi2_fall']:.1f}.",
        f"Their amplitude is {measured(result['amplitude'], 2)}, so fσ8 = {measured(result['f_sigma8'], 3)}.",
        f"The distances are on a scale of H₀ = {measured(result['hubble_constant'], 1)} km/s/Mpc.",
        motion_line("The external flow", flow["value"] @ galactic) + f" On Galactic axes: ({parts}).",
    ]
    if "observer_velocity" in result:
        lines.append(
            motion_line("With both, the flow at the observer", result["observer_velocity"] @ galactic)
        )
    return lines
