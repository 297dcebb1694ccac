"""The weights of the fit: its likelihood, its smoothing, and the error power of the forward model."""

import math

import numpy as np

from unevolve.commands.init.draft import Draft, rounded
from unevolve.commands.init.facts.kinds import Facts, Matter, Survey, Tracers
from unevolve.commands.init.rules.grid import Grid
from unevolve.commands.init.rules.scales import CELL, linear_power, matter_reach
from unevolve.io.power import growth

#: The k at which a fit of matter stops following the data, times σψ; and the smoothing radius times that k.
_FIT_REACH, _SMOOTHING = 2.4, 1.2
#: What 2LPT and a linear bias miss of galaxies at z = 0, in (Mpc/h)³. From 100 to 1000 the MAP is as good.
_MODEL_ERROR = 400.0
#: Where the fit's prior is halved, in units of the survey's fundamental wavenumber.
_LONGEST = 1.4


def model_error(facts: Facts, today: float = _MODEL_ERROR) -> float:
    return rounded(today * growth(facts.cosmology, facts.cosmology.redshift) ** 2)


def write_weights(draft: Draft, smoothing: float, error_power: float) -> None:
    draft["model"]["smoothing"] = rounded(smoothing), "Gaussian radius in Mpc/h" if smoothing else "none"
    if error_power:
        draft["model"]["error_power"] = (
            rounded(error_power),
            "(Mpc/h)^3: the model error; it weights the fit and is not added to the data",
        )


def write_usual_likelihood(draft: Draft, facts: Facts, grid: Grid) -> None:
    if isinstance(facts, Tracers):
        write_likelihood_of_counts(draft, facts)
        survey = isinstance(facts, Survey)
        error = model_error(facts)
        # With less to hold it back, the fit of a dense sample creeps on for hundreds of steps, to no gain.
        needed = survey or facts.request.data.templates or error * facts.density > 1 / 4
        write_weights(draft, grid.cell / 4 if survey else 0.0, error if needed else 0.0)
    elif isinstance(facts, Matter) and facts.noise == "none":
        # The error power equals the smoothed signal at the wavenumber where the model gives out.
        nyquist = math.pi / grid.cell
        k = min(nyquist, _FIT_REACH * matter_reach(facts))
        window = math.exp(-(_SMOOTHING**2)) * float(np.sinc(k / (2 * nyquist))) ** 4
        write_weights(draft, _SMOOTHING / k, float(linear_power(facts)(k)) * window)
    else:
        own = isinstance(facts, Matter) and facts.noise == "own"
        why = "CHECK: the field's own, in Mpc/h" if own else "Gaussian radius in Mpc/h, about one cell"
        draft["model"]["smoothing"] = rounded(6 * grid.cell / CELL), why


def write_likelihood_of_counts(draft: Draft, facts: Tracers) -> None:
    if facts.request.data.templates:
        draft["model"]["likelihood"] = "gaussian", "which can marginalise the templates"
    else:
        draft["model"]["likelihood"] = "poisson", "the variance of a cell follows its density"


def write_prior_cut(draft: Draft, facts: Survey) -> None:
    k = rounded(_LONGEST * 2 * math.pi / facts.extent)
    draft["model"]["prior_k_min"] = k, "h/Mpc: the fit's prior suppresses modes longer than the survey"


def write_start(draft: Draft) -> None:
    draft["optimizer"]["start"] = "data", "fits start from the data's large scales"
