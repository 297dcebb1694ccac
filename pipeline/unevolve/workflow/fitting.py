"""Finds a MAP within a task, saving and resuming its state as the runner asks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from unevolve.mesh.algebra import product
from unevolve.mocks.universe import Universe
from unevolve.solve.posterior import Objective, Posterior
from unevolve.solve.search import Search
from unevolve.store.checkpoint import Checkpoint
from unevolve.survey.statistics import statistics
from unevolve.survey.summaries import summaries
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.context import Host, Product

#: By how much the tolerances of a mock or a row are eased where χ² has one minimum, and so no plateaus.
_EASED = 4


def find_map(
    posterior: Posterior,
    data: Sequence[np.ndarray],
    host: Host | None,
    base: Checkpoint | None = None,
    tilt: np.ndarray | None = None,
    truth: Universe | None = None,
) -> Search:
    """`base` is the checkpoint of a mock, whose MAP a Fisher row starts from. `truth` made the data."""
    config, mesh = posterior.values.config, posterior.mesh
    saved = host.resume() if host else None
    start = saved or base
    settings, guess = config.optimizer, None
    if (truth or base) and _one_minimum(posterior):
        settings = replace(
            settings, tolerance=_EASED * settings.tolerance, row_tolerance=_EASED * settings.row_tolerance
        )
        guess = _head_start(posterior, truth) if truth and not start else None
    search = Search(
        Objective(posterior, data, base.read("gradient", mesh) if base else tilt),
        settings,
        start.read("point", mesh) if start else posterior.origin() if guess is None else guess,
        config.parameters.estimate,
        np.array(base.meta["scores"]) if base else None,
        (saved.meta, partial(saved.read, mesh=mesh)) if saved else None,
        anneal=guess is None,
    )
    del guess
    if base and not saved:
        search.optimizer.scale = base.meta["scale"]
    while not search.finished:
        search.step()
        if host and not search.finished:
            host.progress(f"{search.objective.evaluations} evaluations, χ² = {search.current.cold_chi2:.1f}")
            if host.should_save():
                host.save(mesh, Product(*search.state()))
    return search


def _one_minimum(posterior: Posterior) -> bool:
    """Masks, redshift space and shot noise give χ² several, and a mock must then take the data's path."""
    config = posterior.values.config
    even = all(
        np.ndim(noise.weight) == 0 and noise.colour is None and noise.flat_axis is None
        for noise in posterior.noises
    )
    return even and posterior.model.moves and not config.model.redshift_space and not config.tracer_model


def _head_start(posterior: Posterior, truth: Universe) -> np.ndarray:
    """The well-measured part of a mock's own linear field."""
    ratio = posterior.signal_to_noise
    return posterior.linear.point(product(truth.linear(posterior.mesh), (ratio / (1 + ratio)) ** 2))


def summary(search: Search, analysis: Analysis) -> dict[str, Any]:
    """What every task that finds a MAP stores about it."""
    tracers = list(zip(analysis.surveys, search.objective.data, strict=True))
    fitted = [
        value for pair in tracers if analysis.config.parameters.fit for value in summaries(*pair).values
    ]
    return {
        **({"summaries": fitted} if fitted else {}),
        "statistics": [statistics(*pair) for pair in tracers],
        "scores": search.scores().tolist(),
        "templates": search.objective.template_amplitudes(search.current.point),
        "chi2": search.current.cold_chi2,
        "evaluations": search.objective.evaluations,
        "converged": bool(search.converged),
    }
