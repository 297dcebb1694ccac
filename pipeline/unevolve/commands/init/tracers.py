"""The settings for halos and galaxies, which follow from their number density."""

import math

import numpy as np

from unevolve.commands.init.calibration import set_calibration
from unevolve.commands.init.halos import set_halos
from unevolve.commands.init.settings import (
    Request,
    Settings,
    cosmology_of,
    longest_side,
    per_axis,
    rounded,
    set_bins,
)
from unevolve.commands.init.weights import linear_scales
from unevolve.config.fidelity import even_side
from unevolve.config.parameters import OF_SATELLITES
from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.mass_function import heaviest_halos
from unevolve.io.power import growth

#: The bins end at this over σψ, or where the signal has fallen to this share of the shot noise.
_BIN_REACH, _FAINTEST = 1.45, 1 / 4
#: In a box of over this many (Mpc/h)³ even sparse tracers, such as quasars, show the BAO up to this k.
_BAO_VOLUME, _BAO_REACH = 1300.0**3, 0.26
#: The limits of the Nyquist frequency over the last bin's k. Between them, two cells span the tracers'
#: spacing.
_NYQUIST = 1.5, 2.2
#: Most of a survey's box is empty, which makes fine cells dear.
_SURVEY_NYQUIST = 1.5, 1.7
#: What 2LPT and a linear bias miss of galaxies at z = 0, in (Mpc/h)³. From 100 to 1000 the MAP is as good.
_MODEL_ERROR = 400.0
#: The defaults suit halos of one mass. Galaxies need these.
_PRIORS = {
    "bias_laplacian": ((0.0, 10.0), "(Mpc/h)^2: halos form from regions about 3 Mpc/h in radius"),
    "stochasticity_k2": ((0.0, 10.0), "(Mpc/h)^2: and exclude each other over as much"),
}


def reach(cosmology: CosmologySection, density: float, volume: float = 0.0) -> float:
    """The last wavenumber worth a bin, if the tracers are as biased as the heaviest halos."""
    power, displacement = linear_scales(cosmology)
    bias = max(heaviest_halos(power, cosmology.omega_m, density)[1], 1)
    k = np.geomspace(_BAO_REACH if volume > _BAO_VOLUME else 0.05, 50, 1000)
    return min(_BIN_REACH / displacement, k[density * bias**2 * power(k) > _FAINTEST].max(initial=k[0]))


def model_error(cosmology: CosmologySection) -> float:
    return rounded(_MODEL_ERROR * growth(cosmology, cosmology.redshift) ** 2)


def tracer_mesh(
    cosmology: CosmologySection,
    size: np.ndarray,
    density: float,
    periodic: bool = True,
    k_max: float = math.inf,
) -> np.ndarray:
    """`k_max` is where the user ends the bins."""
    k_max = min(k_max, reach(cosmology, density, size.prod()))
    widest, narrowest = math.pi / (np.array(_NYQUIST if periodic else _SURVEY_NYQUIST) * k_max)
    cell = np.clip(density ** (-1 / 3) / 2, narrowest, widest)
    return np.array([even_side(n) for n in size / size.max() * longest_side(size, float(cell))])


def set_tracers(settings: Settings, request: Request, density: float, periodic: bool = True) -> None:
    """For a box that is set already."""
    size, mesh = (np.resize(settings["box"][word][0], 3) for word in ("size", "mesh"))
    cosmology, model = cosmology_of(settings, request), settings["model"]
    held = math.pi / np.max(size / mesh) / _NYQUIST[0] * 1.05
    set_bins(settings, size, min(reach(cosmology, density, size.prod()), held, request.reach))
    model.pop("error_power", None)
    # With less to hold it back, the fit of a dense sample creeps on for hundreds of steps, to no gain.
    allowance = model_error(cosmology)
    if allowance * density > 1 / 4:
        model["error_power"] = allowance, "(Mpc/h)^3: a weight, not noise"
    model["likelihood"] = "poisson", "the variance of a cell follows its density"
    model["smoothing"] = 0.0, "shot noise alone limits the fit"
    if request.data.templates:
        model["likelihood"] = "gaussian", "which can marginalise the templates"
        model["error_power"] = allowance, "(Mpc/h)^3: a weight, not noise"
    settings["data"]["noise_power"] = 0.0, "no noise is added"

    if request.keys & {"truth.converge", "estimator.mock_function"}:
        return
    for word in ("converge", "particles"):
        settings["truth"].pop(word, None)
    if "truth.solver" not in request.keys:
        settings["truth"] |= {"particles": (per_axis(2 * mesh), "of the mocks"), "steps": (5, "")}
    # `--set halos.particles=` removes them.
    refused = "halos" in request.keys and not any(key.startswith("halos.") for key in request.keys)
    if request.goal == "bandpowers" and not refused:
        set_halos(settings, request, density, set_calibration(settings, request) if periodic else None)
    _set_fit(settings, request, periodic)


def _set_fit(settings: Settings, request: Request, periodic: bool) -> None:
    """Points with masses are taken for halos, which halo mocks describe. All else may be galaxies."""
    galaxies = not ("mass" in settings["data"] and "particles" in settings["halos"])
    fit = ["bias", "bias2", "bias_tidal", "bias_laplacian", "stochasticity", "stochasticity_k2"]
    fit += ["bias3", "noise_tracking", "noise_skewness"] if galaxies else []
    if request.value("model.redshift_space", settings["model"].get("redshift_space", [False])[0]):
        fit += ["fingers_of_god", *(OF_SATELLITES if periodic and galaxies else ())]
    fit += [] if periodic else ["bias_slope"]
    fit = [name for name in fit if f"parameters.{name}" not in request.keys and name not in request.estimated]
    settings["parameters"]["fit"] = fit, "fitted to the data, and marginalised"
    for name, (prior, why) in _PRIORS.items():
        if name in fit and "parameters.fit" not in request.keys:
            advice = why if galaxies else "CHECK: taken for halos, by their masses; galaxies need this"
            settings["priors"][name if galaxies else f"# {name}"] = list(prior), advice
