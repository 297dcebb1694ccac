"""The recipe for the BAO of the reconstructed field. `bao.choices` has the reasons for its values."""

from dataclasses import replace

import numpy as np

from unevolve.bao import choices
from unevolve.commands.init.draft import Draft, per_axis, rounded
from unevolve.commands.init.facts.kinds import Facts, Reading, Survey, Tracers
from unevolve.commands.init.facts.masses import brightness_column, weight_dispersion
from unevolve.commands.init.rules import likelihood
from unevolve.commands.init.rules.bias import usual_bias, write_bias
from unevolve.commands.init.rules.bins import whole_bins, write_bins
from unevolve.commands.init.rules.grid import usual_grid, write_grid
from unevolve.config.bao import BaoSection
from unevolve.config.data import DEFAULT_MASS_POWER
from unevolve.config.fidelity import even_side
from unevolve.errors import InputError
from unevolve.io.catalogs.columns import mass_column

READING = Reading()
#: The parameters that give the mocks the galaxies' power spectrum, and where a fit of each starts.
_FITTED = {"bias": 2.0, "bias2": 0.5, "bias_laplacian": -6.0, "fingers_of_god": 6.0}
#: In h/Mpc: the bins of that fit.
_WIDTH, _K_MAX = 0.05, 0.2
#: Weights by brightness that would double the shot noise do more harm than good.
_MOST_DISPERSION = 2.0


def recipe(draft: Draft, facts: Facts) -> None:
    if not isinstance(facts, Tracers):
        raise InputError("--for bao takes a catalogue of galaxies or halos: for other data, leave it out")
    request, grid = facts.request, usual_grid(facts, BaoSection.k_max)
    if facts.mesh is None:
        cell = choices.cell_size(facts.density, float(grid.size.prod()))
        grid = replace(grid, mesh=np.array([even_side(max(side, 16)) for side in grid.size / cell]))
    write_grid(draft, grid)
    write_bins(draft, whole_bins(_WIDTH, min(_K_MAX, 0.6 * np.pi / grid.cell)))

    draft["bao"]["pairs"] = 1, "pairs of mocks with opposite wiggles; they calibrate the BAO damping"
    draft["bao"]["k_min"] = (
        BaoSection.k_min,
        "h/Mpc; changing k_min, k_max or broadband repeats only the last step",
    )
    draft["bao"]["k_max"] = min(BaoSection.k_max, rounded(0.9 * np.pi / grid.cell)), "h/Mpc"
    draft["bao"]["broadband"] = BaoSection.broadband, "h/Mpc between the knots of its splines"

    draft["model"]["dynamics"] = choices.DYNAMICS, "for the BAO it does as well as 2LPT"
    draft["model"]["assignment"] = choices.ASSIGNMENT, "TSC without the correction to CIC's window"
    likelihood.write_likelihood_of_counts(draft, facts)
    likelihood.write_weights(draft, 0.0, likelihood.model_error(facts) if request.data.templates else 0.0)
    draft["optimizer"]["start"] = choices.START, "fits start from standard reconstruction"
    uniform = facts.uniform and not (request.data.randoms or request.data.mask or request.data.selection)
    evaluations = choices.evaluations(facts.density, uniform)
    draft["optimizer"]["max_evaluations"] = evaluations, "more evaluations hardly improve the fit"
    draft["optimizer"]["tolerance"] = choices.TOLERANCE, "so small that every fit uses max_evaluations"
    if not facts.in_cells and (strength := choices.neighbour_weight(facts.density)):
        draft["data"]["neighbour_weight"] = strength, "a galaxy with n neighbours weighs 1 - this n / (1 + n)"
    if facts.catalog and (request.data.randoms or facts.catalog.keys.randoms):
        draft["data"]["randoms_smoothing"] = (
            rounded(grid.cell),
            "Mpc/h: smooths the shot noise of the randoms",
        )
    columns = facts.catalog.columns if facts.catalog and not isinstance(facts, Survey) else None
    if columns and request.model.redshift_space and not (columns.velocity or columns.unexplained):
        draft["data"]["velocity"] = "none", "the positions are in redshift space already"
    if not isinstance(facts, Survey) and "model.redshift_space" not in request.keys:
        draft["model"].doubt(
            "if the positions are in redshift space, give `init` --set model.redshift_space=true"
        )

    draft["truth"]["steps"] = 4, "of the mocks' N-body solver"
    draft["truth"]["force_mesh"] = per_axis(grid.mesh), "of the mocks' N-body solver"
    fit = [name for name in usual_bias(facts) if name in _FITTED]
    write_bias(draft, facts, fit)
    for name in fit:
        draft["parameters"][name] = _FITTED[name], "the starting value of its fit"
    noise = choices.stochasticity(facts.density, facts.has_masses) / _write_masses(draft, facts)
    draft["parameters"]["stochasticity"] = rounded(noise), "the mocks' shot noise over Poisson's"


def _write_masses(draft: Draft, facts: Tracers) -> float:
    """Weigh by stellar mass or luminosity, if by no other mass. Returns the weights' `weight_dispersion`."""
    catalog, keys = facts.catalog, facts.request.data
    if not catalog:
        return 1.0
    if facts.weighted_by_mass:
        column = keys.mass or mass_column(catalog.rows, catalog.columns.group)
        dispersion = (
            weight_dispersion(catalog, column, keys.mass_power or DEFAULT_MASS_POWER) if column else 1.0
        )
        return float(np.nan_to_num(dispersion, nan=1.0))
    if not (column := brightness_column(catalog)):
        return 1.0
    dispersion = weight_dispersion(catalog, column, choices.BRIGHTNESS_POWER)
    if not dispersion < _MOST_DISPERSION:
        draft["data"]["# mass"] = (
            column,
            "CHECK: it is not used, as some of its values are missing or extreme",
        )
        return 1.0
    draft["data"]["mass"] = column, "brighter galaxies weigh more; remove these two keys to count each alike"
    draft["data"]["mass_power"] = choices.BRIGHTNESS_POWER, "the weight is that column to this power"
    return dispersion
