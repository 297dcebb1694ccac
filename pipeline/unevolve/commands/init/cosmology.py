"""The settings of `init --for cosmology`."""

import numpy as np

from unevolve.commands.init.calibration import is_uneven
from unevolve.commands.init.halos import set_halos
from unevolve.commands.init.settings import (
    COSMOLOGY_REACH,
    Request,
    Settings,
    cosmology_of,
    per_axis,
    rounded,
)
from unevolve.commands.init.tracers import model_error
from unevolve.config.fidelity import even_side
from unevolve.config.rules.cosmology import FEWEST_ROW_MOCKS

#: The covariance needs many mocks, and so a smaller box than bandpowers do: this many cells, and Mpc/h.
_CELLS, _SHORTEST = 32, 260.0
#: Small mocks, for the covariance of about 50 statistics; those that each tracer parameter is injected into;
#: and mocks of the full size, which widen the errors by up to 6%.
_SMALL_MOCKS, _ROW_MOCKS, _FULL_MOCKS = 160, 8, 8
#: Without a small box all mocks are dear. These are twice the statistics.
_UNEVEN_MOCKS = 96
#: The smoothing radius times k_max, and the error power over the shot noise. On mocks at n = 3.5e-4 (h/Mpc)³
#: a fit then takes 44 evaluations, against 146 without them, and its field is closer to the truth.
_SMOOTHING, _SHOT_SHARE = 1.9, 0.35


def for_cosmology(settings: Settings, request: Request, count: float) -> None:
    """For data whose other settings are chosen. At their usual density, `count` tracers fill the box."""
    if "fit" in settings["parameters"]:
        _to_larger_scales(settings, request)
        _set_weights(settings, request, count)
    settings["cosmology"]["free"] = (
        ["sigma8", "omega_m"],
        "estimated; CHECK h, n_s and omega_b, which are held",
    )
    # A survey's distances then come from the whole vector.
    settings["parameters"].pop("estimate", None)
    settings["optimizer"]["tolerance"] = 0.02, "the amplitude rests on small differences between scores"
    if "origin" in settings["box"] or is_uneven(settings, request):
        settings["estimator"]["mocks"] = _UNEVEN_MOCKS, "for the covariance"
        settings["estimator"]["row_mocks"] = FEWEST_ROW_MOCKS, "for each slope"
        _set_halos(settings, request, count, None)
        return
    size, mesh = (np.resize(settings["box"][word][0], 3) for word in ("size", "mesh"))
    cell = float(np.max(size / mesh))
    side = min(cell * even_side(max(_CELLS, _SHORTEST / cell)), size.max())
    settings["calibration"]["size"] = (
        rounded(side, 6),
        "Mpc/h: a small box gives the slopes and the covariance",
    )
    settings["calibration"]["mocks"] = _SMALL_MOCKS, ""
    settings["estimator"] |= {
        "mocks": (_FULL_MOCKS, "of the full size"),
        "row_mocks": (_ROW_MOCKS, "for each slope"),
    }
    _set_halos(settings, request, count, side)


def _set_halos(settings: Settings, request: Request, count: float, side: float | None) -> None:
    if "fit" in settings["parameters"] and not request.keys & {"halos.hod", "halos.scatter"}:
        set_halos(settings, request, count / np.prod(np.resize(settings["box"]["size"][0], 3)), side)


def _set_weights(settings: Settings, request: Request, count: float) -> None:
    """Poisson's likelihood feels the count in each cell, which no bias expansion gets right."""
    model, shot = settings["model"], np.prod(np.resize(settings["box"]["size"][0], 3)) / count
    model["likelihood"] = "gaussian", "so that the fit rests on the large scales"
    model["smoothing"] = rounded(_SMOOTHING / settings["bins"]["k_max"][0]), "Mpc/h"
    allowance = max(model_error(cosmology_of(settings, request)), rounded(_SHOT_SHARE * shot))
    model["error_power"] = allowance, "(Mpc/h)^3: a weight, not noise"


def _to_larger_scales(settings: Settings, request: Request) -> None:
    mesh, bins = np.resize(settings["box"]["mesh"][0], 3), settings["bins"]
    count = max(1, round(COSMOLOGY_REACH * bins["k_max"][0] / bins["width"][0]))
    bins["k_max"] = rounded(count * bins["width"][0], 6), ""
    if "catalog" in settings["data"] and "box.mesh" not in request.keys:
        mesh = np.array([even_side(COSMOLOGY_REACH * side) for side in mesh])
        settings["box"]["mesh"] = per_axis(mesh), settings["box"]["mesh"][1]
        if "particles" in settings["truth"]:
            settings["truth"]["particles"] = per_axis(2 * mesh), "of the mocks"
