"""The settings of halo mocks, where this machine can resolve the data's halos."""

import numpy as np

from unevolve.commands.init.settings import Request, Settings, cosmology_of, per_axis
from unevolve.commands.init.weights import linear_scales
from unevolve.config.fidelity import even_side
from unevolve.cosmology.mass_function import CRITICAL_DENSITY, heaviest_halos

#: Halo mocks have this many particles in their lightest halo, if that takes no more than this many in all.
_MEMBERS, _MOST_PARTICLES = 24, 320**3
#: Their noise does not shrink with the data's, so small boxes add up to its volume, within these counts.
_SMALL_MOCKS = 8, 16
#: Occupations differ in about four ways that the statistics feel, and this many measure those.
_OCCUPATIONS = 16
#: With these the user has chosen the mocks or the tracer model, or the density is not even.
_OWN = {
    "data.mocks", "estimator.mock_function", "truth.solver", "truth.converge", "parameters.fit",
    "parameters.bias", "data.selection",
}  # fmt: skip


def set_halos(settings: Settings, request: Request, density: float, side: float | None) -> None:
    """`side` is that of the calibration box, if there is one."""
    uneven = "data.randoms" in request.keys and "origin" not in settings["box"]
    weighted = "mass" in settings["data"] or "data.mass" in request.keys
    if (
        request.keys & _OWN
        or uneven
        or "bias" in request.estimated
        or (weighted and request.goal == "cosmology")
    ):
        return
    asked = any(key.startswith("halos.") for key in request.keys)
    if "halos" in request.keys and not asked:
        return  # --set halos.particles= has removed them
    size, mesh = (np.resize(settings["box"][word][0], 3) for word in ("size", "mesh"))
    cosmology, halos = cosmology_of(settings, request), settings["halos"]
    least = heaviest_halos(linear_scales(cosmology)[0], cosmology.omega_m, density)[0]
    spacing = (least / _MEMBERS / (CRITICAL_DENSITY * cosmology.omega_m)) ** (1 / 3)
    share = np.minimum((side or np.inf) / size, 1)
    particles = np.array([even_side(n) for n in share * np.maximum(size / spacing, 3 * mesh)])
    # A survey has no small box, so halos would multiply its cost: there they are only offered.
    affordable = particles.prod() <= _MOST_PARTICLES and "origin" not in settings["box"]
    mark = "" if affordable or asked else "# "
    whole = np.rint(particles / share).astype(int)
    halos[f"{mark}particles"] = per_axis(whole), f"mocks that resolve halos of {least:.1e} M_sun/h"
    if not weighted and "halos.hod" not in request.keys:
        halos[f"{mark}occupations"] = _OCCUPATIONS, "they teach the tracer model what galaxies can be like"
    if not mark and share.min() < 1:
        most = _SMALL_MOCKS[request.goal == "cosmology"]
        halos["mocks"] = int(np.clip(round(1 / share.prod()), _SMALL_MOCKS[0], most)), "in the small box"
