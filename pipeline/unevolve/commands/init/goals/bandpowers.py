"""The recipe for the bandpowers of the linear spectrum."""

import numpy as np

from unevolve.commands.init.draft import Draft, rounded
from unevolve.commands.init.facts.kinds import Facts, Reading, Survey
from unevolve.commands.init.rules.bias import has_bias_model, usual_bias, write_bias
from unevolve.commands.init.rules.bins import usual_bins, write_bins
from unevolve.commands.init.rules.grid import Grid, tracer_mesh, usual_grid, write_grid
from unevolve.commands.init.rules.likelihood import write_prior_cut, write_start, write_usual_likelihood
from unevolve.commands.init.rules.mocks import may_calibrate, write_halos, write_solver
from unevolve.config.fidelity import even_side

READING = Reading()
#: A survey's error of ε comes from the mocks' scatter, which this many measure to 13%.
_SURVEY_MOCKS = 30
#: The calibration box's side is half the data's, within these cells. Fewer leave its corrections noisy.
_CELLS = 48, 64
#: In Mpc/h. Longer modes only carry matter along, and do not shape it.
_SHORTEST = 250.0
#: That box is passed through twice, so it saves nothing unless the data's is about this many times larger.
_LEAST_RATIO = 6
#: Mocks of the full size. Three widen the errors by up to 12% over sixteen, and only where noise rules.
_FULL_MOCKS = 3


def recipe(draft: Draft, facts: Facts) -> None:
    grid = usual_grid(facts, facts.request.k_max)
    write_grid(draft, grid, _what_is_given_up(facts, grid))
    write_bins(draft, usual_bins(facts, grid, facts.request.k_max))
    write_usual_likelihood(draft, facts, grid)
    write_solver(draft, facts, grid)
    side = None
    if isinstance(facts, Survey):
        write_prior_cut(draft, facts)
        draft["optimizer"]["tolerance"] = 0.015, "in a score's standard deviations"
        draft["estimator"]["mocks"] = _SURVEY_MOCKS, "they measure the error of the anisotropy"
        draft["parameters"]["estimate"] = ["anisotropy"], "the Alcock-Paczynski epsilon of the BAO"
    else:
        write_start(draft)
        if side := _calibration_side(facts, grid):
            draft["calibration"]["size"] = rounded(side, 6), "Mpc/h: for the response and the covariance"
            draft["estimator"]["mocks"] = _FULL_MOCKS, "of the full size"
    if has_bias_model(facts):
        # Points with masses are taken for halos, which halo mocks describe. All else may be galaxies.
        galaxies = not (write_halos(draft, facts, grid, side) and facts.has_masses)
        write_bias(draft, facts, usual_bias(facts, galaxies), galaxies)


def _calibration_side(facts: Facts, grid: Grid) -> float | None:
    request = facts.request
    if request.calibration.size:
        return request.calibration.size
    if not may_calibrate(facts) or "f_nl" in request.estimated or request.removes("calibration"):
        return None
    side = grid.cell * even_side(max(np.clip(np.cbrt(grid.mesh.prod()) / 2, *_CELLS), _SHORTEST / grid.cell))
    return side if np.minimum(side / grid.size, 1).prod() <= 1 / _LEAST_RATIO else None


def _what_is_given_up(facts: Facts, grid: Grid) -> str:
    """Where a large survey's cells are coarser than a small one's would be."""
    if not isinstance(facts, Survey) or "bins.k_max" in facts.request.keys:
        return ""
    gain = tracer_mesh(facts, np.full(3, 64 * grid.cell)).max() / 64
    return f": enough for the BAO; {gain:.1f} times as many would reach smaller scales" if gain > 1.1 else ""
