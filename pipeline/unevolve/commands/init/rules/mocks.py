"""The mocks: their N-body solver, the calibration box, and mocks that resolve halos."""

import numpy as np

from unevolve.commands.init.draft import Draft, per_axis
from unevolve.commands.init.facts.kinds import Facts, Matter, Survey, Tracers
from unevolve.commands.init.rules.bias import has_bias_model
from unevolve.commands.init.rules.grid import Grid
from unevolve.commands.init.rules.scales import matched_halos
from unevolve.config.fidelity import even_side
from unevolve.cosmology.mass_function import CRITICAL_DENSITY

#: A simulation with at most this many particles for each cell's side is copied by the mocks, not refined.
_COARSE = 2
#: With these a small box cannot stand for the data's, or the user has chosen the mocks.
_NO_CALIBRATION = {
    "data.mask", "data.randoms", "data.selection", "data.noise_variance", "data.templates", "data.kernel",
    "data.mocks", "estimator.mock_function", "estimator.response", "estimator.mock_kind",
}  # fmt: skip
#: With these the user has chosen the mocks or the bias parameters, or the density is not uniform.
_NO_HALOS = {"data.mocks", "truth.solver", "parameters.fit", "parameters.bias", "data.selection"}
#: Halo mocks have this many particles in their lightest halo, if that takes no more than this many in all.
_MEMBERS, _MOST_PARTICLES = 24, 320**3
#: Their noise does not shrink with the data's, so small boxes add up to its volume, and are at least so many.
_FEWEST_HALO_MOCKS = 8
#: HODs differ in about four ways that the statistics feel, and this many samples measure those.
_HOD_SAMPLES = 16


def write_solver(draft: Draft, facts: Facts, grid: Grid, per_cell: int = 2, converge: bool = True) -> None:
    """A tracer's mocks have `per_cell` particles along a cell. With `converge`, matter gets finer ones."""
    keys, truth = facts.request.keys, draft["truth"]
    if has_bias_model(facts):
        if "truth.solver" not in keys:
            truth["particles"] = per_axis(per_cell * grid.mesh), "of the mocks, along each axis"
            truth["steps"] = 5, "of the mocks' N-body solver"
        return
    is_field = facts.in_cells if isinstance(facts, Tracers) else isinstance(facts, Matter) and facts.measured
    if not is_field or keys & {"truth.particles", "truth.solver", "data.mocks", "estimator.mock_function"}:
        return
    particles = facts.particles if isinstance(facts, Matter) else None
    if particles and particles <= _COARSE * grid.mesh.max():
        truth["particles"] = particles, "a side, as in the data: CHECK that force_mesh and steps match too"
        return
    if converge:
        doubt = "" if particles else "; for data from a coarse simulation, give its `particles` instead"
        truth["converge"] = True, f"a multi-fidelity correction by finer mocks{doubt}"
    truth["steps"] = 5, "of the mocks' N-body solver"


def may_calibrate(facts: Facts) -> bool:
    """Whether a small periodic box can stand for the data's."""
    return facts.uniform and not facts.request.keys & _NO_CALIBRATION


def write_halos(draft: Draft, facts: Tracers, grid: Grid, side: float | None, most: int = 8) -> bool:
    """Returns whether there are halo mocks. At `most` so many fill a calibration box of this `side`."""
    request, halos = facts.request, draft["halos"]
    survey = isinstance(facts, Survey)
    uneven = "data.randoms" in request.keys and not survey
    if request.keys & _NO_HALOS or uneven or "bias" in request.estimated or request.removes("halos"):
        return False
    least = matched_halos(facts, facts.density)[0]
    spacing = (least / _MEMBERS / (CRITICAL_DENSITY * facts.cosmology.omega_m)) ** (1 / 3)
    fraction = np.minimum((side or np.inf) / grid.size, 1)
    particles = np.array([even_side(n) for n in fraction * np.maximum(grid.size / spacing, 3 * grid.mesh)])
    # A survey has no small box, so halos would multiply its cost: there they are only offered.
    used = bool(request.table("halos") or (particles.prod() <= _MOST_PARTICLES and not survey))
    mark = "" if used else "# "
    whole = np.rint(particles / fraction).astype(int)
    halos[f"{mark}particles"] = per_axis(whole), f"mocks that resolve halos of {least:.1e} M_sun/h"
    if not facts.weighted_by_mass and "halos.hod" not in request.keys:
        halos[f"{mark}occupations"] = _HOD_SAMPLES, "HOD samples, which give the bias parameters a prior"
    if used and fraction.min() < 1:
        count = int(np.clip(round(1 / fraction.prod()), _FEWEST_HALO_MOCKS, most))
        halos["mocks"] = count, "in the calibration box"
    return used
