"""Compares a survey's velocities with measured distances, for the flow from outside it and for fσ8."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from unevolve.commands.query import check_outputs
from unevolve.commands.query_sky import Maps, Velocities
from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.errors import InputError
from unevolve.estimator.flows.distance_fit import DistanceFit, fit_distances, mean_moduli, modulus_at
from unevolve.estimator.flows.velocities import same_objects
from unevolve.io.catalogs.columns import choose_group
from unevolve.io.catalogs.targets import Targets, open_table, read_targets, reading_keys
from unevolve.io.distances.covariance import checked_part, read_covariance
from unevolve.io.distances.moduli import Distances, Wanted, read_distances
from unevolve.io.distances.shared import one_row_for_each_group
from unevolve.io.drafts import replacing
from unevolve.io.sky.coordinates import axes_of
from unevolve.io.tables.names import is_of_group
from unevolve.io.tables.writing import require_suffix
from unevolve.launch.progress import say, warn
from unevolve.parallel import Intracomm, on_root, together
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.maps.view import motion_line

FORMAT = 1
#: In km/s. Nearer than this, a velocity is too large a part of the redshift for the modulus to be linear.
NEAREST = 2000.0
_FEWEST = 20
#: Moduli put H₀ between these in any convention, and stray from Hubble's law by fewer magnitudes than this.
_HUBBLE_RANGE, _WIDEST_SCATTER = (40.0, 130.0), 2.0


class Measured(TypedDict):
    """Numbers, or vectors on Galactic axes."""

    value: Any
    error: Any


class Comparison(TypedDict):
    format: int
    reading: str
    warnings: list[str]
    #: The objects in the fit. Rows that repeat one count once.
    rows: int
    chi2: float
    chi2_fall: float
    amplitude: Measured
    f_sigma8: Measured
    #: Log-distance ratios have none.
    hubble_constant: NotRequired[Measured]
    external_flow: Measured
    observer_velocity: NotRequired[list[float]]


@dataclass(frozen=True)
class Request:
    """The options of `unevolve compare`."""

    modulus: str | None = None
    error: str | None = None
    quantity: str | None = None
    #: A file with that of the moduli.
    covariance: str | None = None
    cz_range: tuple[float, float] | None = None
    #: In km/s, in place of the velocities' errors.
    scatter: float | None = None


def compare_file(
    directory: str, at: str, to: str | None, overrides: Iterable[str], request: Request, comm: Intracomm
) -> None:
    """Print the result, and write it if a path is given. Collective."""
    with together(comm):
        if to:
            require_suffix(Path(to), (".json",))
            check_outputs(directory, [at, request.covariance], [to])
    result = compare_distances(directory, at, comm, overrides, request)
    if comm.rank == 0:
        say(result["reading"])
        for doubt in result["warnings"]:
            warn(doubt)
        print("\n".join(_lines(result)))
    if to:
        with replacing(Path(to), comm) as draft:
            on_root(comm, lambda: draft.write_text(json.dumps(result, indent=1) + "\n"))


def compare_distances(
    directory: str | Path, source: Any, comm: Intracomm, overrides: Iterable[str], request: Request
) -> Comparison:
    """`directory` is a run's, or a map file. Collective."""
    with together(comm):
        if Path(directory).is_dir() and RunDirectory(directory).blinded():
            raise InputError("compare would show fσ8, and this run is blinded: `unevolve unblind` it first")
        low, high = request.cz_range or (NEAREST, math.inf)
        if not 0 < low < high or not 0 <= (request.scatter or 0) < math.inf:
            raise InputError("--range needs a least and a greater cz above 0, and --scatter a speed, in km/s")
    maps = Maps(directory, comm)
    with together(comm):
        targets, distances, repeats = read_measured(maps, source, overrides, request)
    found, orbit = maps.at(targets)
    return on_root(comm, lambda: _compare(maps, targets, distances, repeats, found, orbit, request))


def read_measured(
    maps: Maps, source: Any, overrides: Iterable[str], request: Request
) -> tuple[Targets, Distances, np.ndarray]:
    """Also which rows only repeat their group's modulus."""
    # Here a # before a row is how one leaves out an outlier.
    rows, keys = open_table(source, marked_names=False), reading_keys(overrides)
    wanted = Wanted(
        request.modulus,
        request.error,
        request.quantity,
        needs_errors=not request.covariance,
        adds_velocity_errors=request.scatter != 0,
    )
    distances = read_distances(rows, choose_group(rows, keys), wanted)
    targets = read_targets(rows, keys, maps.survey.frames, of_groups=is_of_group(distances.name))
    targets, repeats = one_row_for_each_group(targets, distances)
    return targets, distances, repeats


def _used_rows(
    maps: Maps, distances: Distances, repeats: np.ndarray, found: Velocities, request: Request
) -> tuple[np.ndarray, str]:
    """The rows of the fit, and an account of the others."""
    cz, (low, high) = found.z_cmb * LIGHT_SPEED, request.cz_range or (NEAREST, math.inf)
    high = min(high, maps.cosmology.redshift_at(maps.survey.flows["far"]) * LIGHT_SPEED)
    errors = np.ones(len(cz)) if distances.errors is None or request.covariance else distances.errors
    tests = {
        "have no position or redshift": np.isfinite(cz),
        "have no distance or no error": np.isfinite(distances.moduli) & (errors > 0) & (errors < 9),
        "repeat their group's distance": ~repeats,
        f"are not at cz from {low:g} to {high:.0f} km/s": (cz > low) & (cz < high),
        "are off the survey's footprint": ~found.outside | bool(request.cz_range),
    }
    used, left_out = np.ones(len(cz), bool), []
    for fault, passes in tests.items():
        if count := np.sum(used & ~passes):
            left_out.append(f"{count} {fault}")
        used &= passes
    account = f"{used.sum()} of its {len(cz)} rows are used"
    return np.flatnonzero(used), f"{account}: {'; '.join(left_out)}." if left_out else f"{account}."


def _check_hubble_law(name: str, column: str, excess: np.ndarray) -> None:
    """`excess` is over the moduli of the redshifts, for h = 1."""
    hubble, scatter = (
        100 * 10 ** (-np.median(excess) / 5),
        1.48 * np.median(np.abs(excess - np.median(excess))),
    )
    if not _HUBBLE_RANGE[0] < hubble < _HUBBLE_RANGE[1] or scatter > _WIDEST_SCATTER:
        raise InputError(
            f"{name}: {column} does not follow Hubble's law: it gives H₀ = {hubble:.3g} km/s/Mpc, with a "
            f"scatter of {scatter:.2f} mag. Name another column by --modulus, or its kind by --quantity"
        )


def _compare(
    maps: Maps,
    targets: Targets,
    distances: Distances,
    repeats: np.ndarray,
    found: Velocities,
    orbit: np.ndarray,
    request: Request,
) -> Comparison:
    used, account = _used_rows(maps, distances, repeats, found, request)
    _, first, objects = np.unique(same_objects(targets.sight[used], targets.redshift[used]), True, True)
    if len(first) < len(used):
        account += f" They are {len(first)} objects: rows within 1′ and 100 km/s are averaged."
    if len(first) < _FEWEST:
        raise InputError(f"{targets.name}: {account} {_FEWEST} are needed; check --modulus and --range")
    reading, doubts = [targets.reading, distances.reading], targets.doubts + distances.doubts

    at_rest = modulus_at(maps.cosmology, targets.redshift[used])
    moduli = distances.moduli[used] + (at_rest if distances.relative else 0)
    _check_hubble_law(targets.name, distances.name, moduli - at_rest)
    if request.covariance:
        path = Path(request.covariance)
        spread = checked_part(read_covariance(path, len(orbit)), used, path)
        reading.append(
            f"{path} is read as their covariance, in mag². The velocities' errors are added to it"
            + ("." if request.scatter is not None else ": if it holds them already, add --scatter 0.")
        )
    else:
        assert distances.errors is not None
        spread = distances.errors[used]
    if distances.relative and not is_of_group(targets.redshift_name) and targets.has_group_redshift:
        doubts.append(
            f"{distances.name} is taken to refer to {targets.redshift_name}. If it refers to the group's "
            "redshift, as those of SDSS and 6dFGSv do, name that in --set data.position."
        )

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.bincount(objects, values[used]) / np.bincount(objects)

    # An orbit within a group is measured, not predicted, so it is no part of what the amplitude scales.
    boost = 1 + orbit / LIGHT_SPEED
    speed_errors = np.sqrt(averaged(found.vpec_error**2) - maps.survey.flows["external"] ** 2)
    if request.scatter is not None:
        speed_errors = np.full(len(first), request.scatter)
    shared = found._correlated.taken(used[first])
    shared = shared._replace(of_field=np.minimum(shared.of_field, speed_errors))
    try:
        fit = fit_distances(
            maps.cosmology,
            targets.sight[used[first]],
            averaged((1 + targets.redshift) / boost - 1),
            mean_moduli(moduli - 10 * np.log10(boost[used]), spread, objects),
            (averaged(found.vpec - orbit), speed_errors),
            shared.of_sums,
        )
    except np.linalg.LinAlgError:
        raise InputError(
            f"{targets.name}: the rows cannot tell H₀, a uniform flow and the velocities' amplitude apart: "
            "they must be spread over the sky and in redshift"
        ) from None
    result = _result(maps, fit, "\n".join([*reading, account]), doubts, len(first))
    if distances.relative:
        del result["hubble_constant"]
    return result


def _result(maps: Maps, fit: DistanceFit, reading: str, doubts: list[str], rows: int) -> Comparison:
    survey, galactic = maps.survey, axes_of("galactic")
    sigma = np.sqrt(np.diag(fit.covariance))
    hubble, flow = 100 * 10 ** (-fit.values[0] / 5), fit.values[1:4]
    result: Comparison = {
        "format": FORMAT,
        "reading": reading,
        "warnings": doubts,
        "rows": rows,
        "chi2": fit.chi2,
        "chi2_fall": fit.chi2_without - fit.chi2,
        "amplitude": _measured(fit.values[4], sigma[4]),
        "f_sigma8": _measured(fit.values[4] * survey.f_sigma8, sigma[4] * survey.f_sigma8),
        "hubble_constant": _measured(hubble, hubble * sigma[0] * math.log(10) / 5),
        "external_flow": _measured(
            galactic @ flow, np.sqrt(np.diag(galactic @ fit.covariance[1:4, 1:4] @ galactic.T))
        ),
    }
    if survey.observer_velocity:
        result["observer_velocity"] = (
            galactic @ (fit.values[4] * np.array(survey.observer_velocity) + flow)
        ).tolist()
    return result


def _measured(value: Any, error: Any) -> Measured:
    return {"value": np.asarray(value).tolist(), "error": np.asarray(error).tolist()}


def _lines(result: Comparison) -> list[str]:
    def measured(found: Measured, digits: int) -> str:
        return f"{found['value']:.{digits}f} ± {found['error']:.{digits}f}"

    flow, galactic = result["external_flow"], axes_of("galactic")
    parts = ", ".join(f"{v:z.0f} ± {e:.0f}" for v, e in zip(flow["value"], flow["error"], strict=True))
    lines = [
        f"χ² = {result['chi2']:.0f} for {result['rows']} distances. The velocities lower it by "
        f"{result['chi2_fall']:.1f}.",
        f"Their amplitude is {measured(result['amplitude'], 2)}, so fσ8 = {measured(result['f_sigma8'], 3)}.",
        f"The distances are on a scale of H₀ = {measured(result['hubble_constant'], 1)} km/s/Mpc."
        if "hubble_constant" in result
        else "The ratios' zero point is fitted too; it says nothing of the Hubble constant.",
        motion_line("The external flow", flow["value"] @ galactic) + f" On Galactic axes: ({parts}).",
    ]
    if "observer_velocity" in result:
        lines.append(
            motion_line("With both, the flow at the observer", result["observer_velocity"] @ galactic)
        )
    return lines
