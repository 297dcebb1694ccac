"""A tracer's bias and nuisance parameters, and their priors."""

from collections.abc import Sequence
from typing import TypeGuard

from unevolve.commands.init.draft import Draft, rounded
from unevolve.commands.init.facts.kinds import Facts, Survey, Tracers
from unevolve.config.parameters import OF_SATELLITES

#: In Mpc/h: that of the regions from which the halos of galaxies form.
USUAL_RADIUS = 10**0.5


def has_bias_model(facts: Facts) -> TypeGuard[Tracers]:
    """Tracers have, unless the user's mocks are to describe them as they are."""
    own_mocks = facts.request.keys & {"truth.converge", "estimator.mock_function"}
    return isinstance(facts, Tracers) and not own_mocks


def usual_bias(facts: Tracers, galaxies: bool = True) -> list[str]:
    """The parameters to fit. Halos need fewer. Those that --set fixes or estimates are left out."""
    request = facts.request
    survey = isinstance(facts, Survey)
    fit = ["bias", "bias2", "bias_tidal", "bias_laplacian", "stochasticity", "stochasticity_k2"]
    fit += ["bias3", "noise_tracking", "noise_skewness"] if galaxies else []
    if request.value("model.redshift_space", survey):
        fit += ["fingers_of_god", *(OF_SATELLITES if galaxies and not survey else ())]
    fit += ["bias_slope"] if survey else []
    return [name for name in fit if name not in request.table("parameters") and name not in request.estimated]


def write_bias(
    draft: Draft, facts: Tracers, fit: Sequence[str], galaxies: bool = True, radius: float = USUAL_RADIUS
) -> None:
    """Terms in k² get a prior of width `radius`², the square of the halos' Lagrangian radius in Mpc/h.

    The default priors suit halos of one mass, so for halos the wider ones are only suggested.
    """
    draft["parameters"]["fit"] = list(fit), "bias and nuisance parameters, fitted to the data"
    why = f"(Mpc/h)^2: the square of a Lagrangian radius of {radius:.1f} Mpc/h"
    for name in ("bias_laplacian", "stochasticity_k2"):
        if name in fit and "parameters.fit" not in facts.request.keys:
            advice = why if galaxies else "CHECK: taken for halos, by their masses; galaxies need this"
            draft["priors"][name if galaxies else f"# {name}"] = [0.0, rounded(radius**2)], advice
