"""The recipe for cosmological parameters.

The largest scales measure f_NL, and a calibration box has none of them. So where f_NL is free, all mocks are
of the full size, and the mesh is coarse enough for hundreds.
"""

import math
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from unevolve.bao.bins import Range, require_bins
from unevolve.commands.init.draft import Draft, per_axis, rounded
from unevolve.commands.init.facts.kinds import Facts, Reading, Survey, Tracers
from unevolve.commands.init.goals import bao
from unevolve.commands.init.request import Request
from unevolve.commands.init.rules import likelihood
from unevolve.commands.init.rules.bias import USUAL_RADIUS, has_bias_model, usual_bias, write_bias
from unevolve.commands.init.rules.bins import Bins, usual_bins, whole_bins, write_bins
from unevolve.commands.init.rules.grid import Grid, usual_grid, write_grid
from unevolve.commands.init.rules.mocks import may_calibrate, write_halos, write_solver
from unevolve.commands.init.rules.scales import matched_halos
from unevolve.config.fidelity import even_side
from unevolve.config.parameters import OF_POTENTIAL
from unevolve.config.rules.cosmology import BAO_FIT_SECTIONS, FEWEST_ROW_MOCKS
from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.errors import InputError
from unevolve.mesh.box import Box

READING = Reading()
#: The fraction of the bandpowers' reach in k that a tracer's cosmology uses. At z = 0.5 that is k = 0.25
#: h/Mpc, about where one-loop analyses of the power spectrum stop.
_REACH = 0.8
#: The covariance needs many mocks, and so a smaller box than bandpowers do: this many cells, and Mpc/h.
_CELLS, _SHORTEST = 32, 260.0
#: Small mocks, for the covariance of about 50 statistics; those that each bias parameter is injected into;
#: mocks of the full size, which widen the errors by up to 6%; and the most halo mocks. With 8 for each
#: derivative, their noise can pass for a response to σ8, whose error is then too small.
_SMALL_MOCKS, _ROW_MOCKS, _FULL_MOCKS, _HALO_MOCKS = 160, 24, 8, 16
#: As many as `--for bandpowers` fits.
_FITTED_MOCKS = 16
#: The keys of --set that describe the data, and so hold for the fit of the BAO too.
_OF_DATA = re.compile(r"\s*(data\.|cosmology\.(?!free)|model\.(redshift_space|line_of_sight)|box\.(?!mesh))")
#: Without a small box all mocks are expensive. These are twice the statistics.
_UNEVEN_MOCKS = 96
#: The smoothing radius times k_max, and the error power over the shot noise. On mocks at n = 3.5e-4 (h/Mpc)³
#: a fit then takes 44 evaluations, against 146 without them, and its field is closer to the truth.
_SMOOTHING, _OF_SHOT_NOISE = 1.9, 0.35
#: For f_NL the mesh has at most this many cells, unless the bins would then end below this k, in h/Mpc.
#: Smaller scales serve only to fix the bias and the noise.
_F_NL_CELLS, _F_NL_LEAST_REACH = 48**3, 0.08
#: Its bins end at this fraction of the Nyquist frequency; and are this few, since each is a statistic.
_F_NL_REACH, _F_NL_BINS = 0.8, 5
#: Its mocks, which outnumber a tracer's statistics fifteen times, and those of each derivative. Fits cost
#: several times more in a survey; and for matter, whose signal is on small scales.
_F_NL_MOCKS, _EXPENSIVE_F_NL_MOCKS = (512, 12), (256, 8)


def recipe(draft: Draft, facts: Facts) -> None:
    grid = usual_grid(facts, facts.request.k_max / _REACH)
    bins = usual_bins(facts, grid, facts.request.k_max / _REACH)
    if has_bias_model(facts):
        bins = whole_bins(bins.width, _REACH * bins.k_max)
        if facts.mesh is None:
            grid = replace(grid, mesh=np.array([even_side(_REACH * side) for side in grid.mesh]))
    draft["cosmology"]["free"] = ["sigma8", "omega_m"], "estimated; CHECK h, n_s and omega_b, which are fixed"
    draft["estimator"]["errors"] = (
        "calibrated",
        "widened only by a significant misfit; bias priors leave sigma8 alone",
    )
    if not isinstance(facts, Survey):
        likelihood.write_start(draft)
    if "f_nl" in str(facts.request.table("cosmology").get("free")):
        _with_f_nl(draft, facts, grid, bins)
    else:
        _without_f_nl(draft, facts, grid, bins)


def _without_f_nl(draft: Draft, facts: Facts, grid: Grid, bins: Bins) -> None:
    write_grid(draft, grid)
    write_bins(draft, bins)
    _write_likelihood(draft, facts, grid, _SMOOTHING / bins.k_max)
    write_solver(draft, facts, grid)
    if isinstance(facts, Survey):
        likelihood.write_prior_cut(draft, facts)
    draft["optimizer"]["tolerance"] = 0.02, "the amplitude rests on small differences between scores"
    side = None
    if may_calibrate(facts):
        side = min(grid.cell * even_side(max(_CELLS, _SHORTEST / grid.cell)), grid.size.max())
        draft["calibration"]["size"] = rounded(side, 6), "Mpc/h: for the derivatives and the covariance"
        draft["calibration"]["mocks"] = _SMALL_MOCKS, "mocks for the covariance"
        draft["estimator"]["mocks"] = _FULL_MOCKS, "mocks in the whole volume"
        draft["estimator"]["row_mocks"] = _ROW_MOCKS, "mocks for each derivative"
    else:
        draft["estimator"]["mocks"] = _UNEVEN_MOCKS, "mocks for the covariance"
        draft["estimator"]["row_mocks"] = FEWEST_ROW_MOCKS, "mocks for each derivative"
    if has_bias_model(facts):
        write_bias(draft, facts, usual_bias(facts))
        if not facts.request.keys & {"estimator.statistics", "parameters.fit"}:
            draft["estimator"]["fitted_mocks"] = _FITTED_MOCKS, "for the bandpowers; the others need no fit"
        if facts.catalog and not facts.request.removes("bao_fit"):
            _write_bao_fit(draft, facts)
        if not (facts.weighted_by_mass or facts.request.keys & {"halos.hod", "halos.scatter"}):
            write_halos(draft, facts, grid, side, _HALO_MOCKS)


def _write_bao_fit(draft: Draft, facts: Tracers) -> None:
    """What `--for bao` would write, if the box is large enough to show the BAO."""
    request = Request([each for each in facts.request.overrides if _OF_DATA.match(each)], facts.request.turn)
    own = Draft()
    bao.recipe(own, replace(facts, request=request, mesh=None))
    keys = {
        section: {
            word: value
            for word, (value, _) in own[section].entries.items()
            if not word.startswith("#") and f"{section}.{word}" not in request.keys
        }
        for section in BAO_FIT_SECTIONS
    }
    size = np.broadcast_to(keys["box"].get("size", request.value("box.size", facts.size)), 3)
    box = Box(tuple(size), tuple(np.broadcast_to(keys["box"]["mesh"], 3)))
    with suppress(InputError):
        require_bins(box, Range(*(keys["bao"][word] for word in ("k_min", "k_max", "broadband"))))
        remark = "a second, sharper fit measures the BAO, with the keys of `init --for bao`"
        draft["bao_fit"][f"# {remark}"] = None, remark
        for section in filter(keys.get, keys):
            draft["bao_fit"][section] = keys[section], ""


def _with_f_nl(draft: Draft, facts: Facts, grid: Grid, bins: Bins) -> None:
    request = facts.request
    smoothing = rounded(_SMOOTHING / bins.k_max)
    if has_bias_model(facts):
        cell = min((grid.size.prod() / _F_NL_CELLS) ** (1 / 3), _F_NL_REACH * math.pi / _F_NL_LEAST_REACH)
        if facts.mesh is None and cell > grid.cell:
            grid = replace(grid, mesh=np.array([even_side(side / cell) for side in grid.size]))
        width = rounded(min(bins.k_max, _F_NL_REACH * math.pi / grid.cell) / _F_NL_BINS)
        coarse = whole_bins(width, _F_NL_BINS * width)
        smoothing = smoothing * bins.k_max / coarse.k_max
        bins = coarse
        fit = usual_bias(facts) + [name for name in OF_POTENTIAL if name not in request.table("parameters")]
        write_bias(draft, facts, fit, radius=max(USUAL_RADIUS, _lagrangian_radius(facts)))
    write_grid(draft, grid)
    write_bins(draft, bins)
    _write_likelihood(draft, facts, grid, smoothing)
    if has_bias_model(facts) and not request.keys & {"truth.particles", "truth.solver"}:
        draft["truth"]["particles"] = per_axis(2 * grid.mesh), "of the mocks, along each axis"
        draft["truth"]["force_mesh"] = per_axis(2 * grid.mesh), "one cell for each particle"
        draft["truth"]["steps"] = 2, "enough on these scales"
    else:
        write_solver(draft, facts, grid)
    cheap = has_bias_model(facts) and not isinstance(facts, Survey)
    mocks, rows = _F_NL_MOCKS if cheap else _EXPENSIVE_F_NL_MOCKS
    draft["estimator"]["mocks"] = mocks, "of the full size, as the largest scales measure f_NL"
    draft["estimator"]["row_mocks"] = rows, "mocks for each derivative"
    draft["optimizer"]["tolerance"] = 0.05, "in a score's standard deviations"


def _write_likelihood(draft: Draft, facts: Facts, grid: Grid, smoothing: float) -> None:
    """Poisson's likelihood feels the count in each cell, which no bias expansion gets right."""
    if has_bias_model(facts):
        draft["model"]["likelihood"] = "gaussian", "so that the fit rests on the large scales"
        error_power = max(likelihood.model_error(facts), _OF_SHOT_NOISE / facts.density)
        likelihood.write_weights(draft, smoothing, error_power)
    else:
        likelihood.write_usual_likelihood(draft, facts, grid)


def _lagrangian_radius(facts: Tracers) -> float:
    """That of the lightest halo, in Mpc/h. For clusters it is large."""
    mass = matched_halos(facts, facts.density)[0]
    return (3 * mass / (4 * math.pi * CRITICAL_DENSITY * facts.cosmology.omega_m)) ** (1 / 3)
