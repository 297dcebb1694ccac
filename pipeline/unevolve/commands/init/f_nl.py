"""The settings of `init --for cosmology` where f_NL is free.

The longest waves measure it, and a calibration box has none of them. So all mocks are of the full size, and
the mesh is coarse enough for hundreds.
"""

import math

import numpy as np

from unevolve.commands.init.settings import Request, Settings, cosmology_of, per_axis, rounded
from unevolve.commands.init.weights import linear_scales
from unevolve.config.fidelity import even_side
from unevolve.config.parameters import OF_POTENTIAL
from unevolve.cosmology.mass_function import CRITICAL_DENSITY, heaviest_halos

#: The mesh has at most this many cells, unless the bins would then end below this k, in h/Mpc. Shorter waves
#: serve only to fix the bias and the noise.
_CELLS, _LEAST_REACH = 48**3, 0.08
#: The bins end at this share of the Nyquist frequency; and number about this many, since each is a statistic.
_REACH, _BINS = 0.8, 5
#: The error rests on the scatter of these mocks, which outnumber a tracer's statistics fifteen times; and on
#: the slope from four times the second number.
_MOCKS, _ROW_MOCKS = 512, 12
#: Fits are several times dearer in a survey; and for matter, whose signal is on small scales.
_DEAR_MOCKS, _DEAR_ROW_MOCKS = 256, 8


def for_f_nl(settings: Settings, request: Request, count: float = 0.0) -> None:
    """After `for_cosmology`. At their usual density, `count` tracers fill the box."""
    settings["calibration"].clear()
    settings["halos"].clear()
    settings["model"].pop("prior_k_min", None)
    dear = "origin" in settings["box"] or "fit" not in settings["parameters"]
    mocks, rows = (_DEAR_MOCKS, _DEAR_ROW_MOCKS) if dear else (_MOCKS, _ROW_MOCKS)
    settings["estimator"] |= {
        "mocks": (mocks, "of the full size, as the longest waves measure f_NL"),
        "row_mocks": (rows, "for each slope"),
    }
    settings["optimizer"]["tolerance"] = 0.05, "in a score's standard deviations"
    if "fit" not in settings["parameters"]:
        return
    fit, why = settings["parameters"]["fit"]
    more = [name for name in OF_POTENTIAL if f"parameters.{name}" not in request.keys]
    settings["parameters"]["fit"] = [*fit, *more], why
    _coarsen(settings, request)
    if count:
        _widen_priors(settings, request, count / np.prod(np.resize(settings["box"]["size"][0], 3)))


def _widen_priors(settings: Settings, request: Request, density: float) -> None:
    """Terms in k² go as the square of the radius that a halo forms from, which for clusters is large."""
    cosmology = cosmology_of(settings, request)
    mass = heaviest_halos(linear_scales(cosmology)[0], cosmology.omega_m, density)[0]
    radius = (3 * mass / (4 * math.pi * CRITICAL_DENSITY * cosmology.omega_m)) ** (1 / 3)
    for name in ("bias_laplacian", "stochasticity_k2"):
        if name in settings["priors"] and settings["priors"][name][0][1] < radius**2:
            why = f"(Mpc/h)^2: halos so rare form from regions {radius:.1f} Mpc/h in radius"
            settings["priors"][name] = [0.0, rounded(radius**2)], why


def _coarsen(settings: Settings, request: Request) -> None:
    size, mesh = (np.resize(settings["box"][word][0], 3) for word in ("size", "mesh"))
    cell = min((size.prod() / _CELLS) ** (1 / 3), _REACH * math.pi / _LEAST_REACH)
    if "box.mesh" not in request.keys and "catalog" in settings["data"] and cell > np.max(size / mesh):
        mesh = np.array([even_side(side / cell) for side in size])
        settings["box"]["mesh"] = per_axis(mesh), "coarse, so that hundreds of mocks are quick"
    before = settings["bins"]["k_max"][0]
    width = rounded(min(before, _REACH * math.pi / np.max(size / mesh)) / _BINS)
    k_max = rounded(_BINS * width, 6)
    settings["bins"] = {"width": (width, "h/Mpc"), "k_max": (k_max, "")}
    smoothing, unit = settings["model"]["smoothing"]
    settings["model"]["smoothing"] = rounded(smoothing * before / k_max), unit
    if "particles" in settings["truth"] and not request.keys & {"truth.particles", "truth.solver"}:
        settings["truth"] |= {
            "particles": (per_axis(2 * mesh), "of the mocks"),
            "force_mesh": (per_axis(2 * mesh), ""),
            "steps": (2, "enough on these scales"),
        }
