"""The recipe for the best field, in place of bandpowers."""

from dataclasses import replace

import numpy as np

from unevolve.commands.init.draft import Draft
from unevolve.commands.init.facts.kinds import Facts, Reading, Survey
from unevolve.commands.init.rules import likelihood
from unevolve.commands.init.rules.bias import has_bias_model, usual_bias, write_bias
from unevolve.commands.init.rules.bins import usual_bins, write_bins
from unevolve.commands.init.rules.grid import Grid, usual_grid, write_grid
from unevolve.commands.init.rules.mocks import write_solver
from unevolve.commands.init.rules.scales import matched_halos
from unevolve.config.fidelity import even_side
from unevolve.config.rules.surveys import ENOUGH_FOR_MAPS

#: Sparse outskirts still show the largest structures, which pull on all within.
READING = Reading(faintest=0.025, flux_limited=True)
_SAMPLES = 8
#: A cell's side over the tracers' spacing; and the most cells, unless bandpowers would have more.
_CELL, _MOST_CELLS = 0.5, 128**3
#: At z = 0, in (Mpc/h)³. On mocks, velocities are as good from 50 to 2000; densities are better with less.
_MODEL_ERROR = 100.0
#: These set the mocks' power. The other bias parameters matter to bandpowers alone.
_FITTED = ("bias", "bias_laplacian", "stochasticity", "fingers_of_god")
#: What satellites add to the bias of halos as rare as the galaxies: on mocks, 0.24 to 0.31 at any depth.
_SATELLITES = 0.3


def recipe(draft: Draft, facts: Facts) -> None:
    grid = usual_grid(facts, facts.request.k_max, may_turn=False)
    write_bins(draft, usual_bins(facts, grid, facts.request.k_max))
    likelihood.write_start(draft)
    draft["sampling"]["count"] = _SAMPLES, "they give the maps' errors"
    draft["sampling"]["only"] = True, "no estimator, and so no bandpowers"
    if has_bias_model(facts):
        write_bias(draft, facts, [name for name in usual_bias(facts) if name in _FITTED])
    if isinstance(facts, Survey):
        _for_survey(draft, facts, grid)
    else:
        write_grid(draft, grid)
        likelihood.write_usual_likelihood(draft, facts, grid)
        write_solver(draft, facts, grid, converge=False)


def _for_survey(draft: Draft, facts: Survey, grid: Grid) -> None:
    """The prior keeps the largest scales, which carry the flows."""
    cell = max(_CELL * facts.density ** (-1 / 3), (grid.size.prod() / _MOST_CELLS) ** (1 / 3))
    if facts.mesh is None:
        grid = replace(grid, mesh=np.maximum(grid.mesh, [even_side(side) for side in grid.size / cell]))
    write_grid(draft, grid)
    write_solver(draft, facts, grid, per_cell=1)
    likelihood.write_likelihood_of_counts(draft, facts)
    likelihood.write_weights(draft, 0.0, likelihood.model_error(facts, _MODEL_ERROR))
    draft["optimizer"]["tolerance"] = 0.015, "in a score's standard deviations"
    draft["optimizer"]["max_evaluations"] = ENOUGH_FOR_MAPS, "after which a map gains little"
    if facts.shells:
        why = "d ln b / d ln distance: only bright galaxies are seen far away"
        draft["parameters"]["bias_slope"] = _bias_slope(facts, *facts.shells), why


def _bias_slope(facts: Survey, depths: np.ndarray, densities: np.ndarray) -> float:
    """From the heaviest halos at each density. The power law is right at a depth of 1, where `bias` is."""
    x = np.log(depths)
    y = np.log([matched_halos(facts, density)[1] + _SATELLITES for density in densities])
    nearer = np.minimum(x, 0) if x[0] < 0 else x  # where the data are strong
    return round(float(nearer @ (y - np.interp(0, x, y)) / (nearer @ nearer)), 2)
