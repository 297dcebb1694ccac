"""Three ways to draw the linear field given the data. All are exact for a linear model with honest noise."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from unevolve.mesh.algebra import combine, product
from unevolve.mesh.fourier import radial
from unevolve.mesh.spectra import Binning
from unevolve.mocks.universe import Source, Universe
from unevolve.solve.mclmc import Chain, effective_samples
from unevolve.solve.posterior import Objective, Posterior
from unevolve.solve.search import Search
from unevolve.solve.stiffness import Stiffness
from unevolve.workflow.context import Host, Product
from unevolve.workflow.inference import Inference
from unevolve.workflow.maps.large_scales import with_linear_large_scales

#: The sample's modes, and what it cost.
Draw = tuple[np.ndarray, dict[str, Any]]
#: The fields in which a survey's draw keeps its mock's linear field, and the best estimate of that.
OF_MOCK = ("mock_linear", "mock_estimate")
#: A chain tunes its step for this share of its length, and is then watched.
_TUNING = 1 / 3
#: The width of the bins in which a MAP's gain is measured, as a share of the Nyquist frequency.
_GAIN_BINS = 12


def _cost(search: Search) -> dict[str, Any]:
    return {
        "evaluations": search.objective.evaluations,
        "converged": bool(search.converged),
        "effective": 1.0,
    }


def by_mock(
    inference: Inference, found: np.ndarray, universe: Universe, source: Source, host: Host | None
) -> tuple[Draw, dict[str, np.ndarray]]:
    """The data's MAP, `found`, plus what the MAP of a mock misses (Hoffman & Ribak 1991).

    A survey also gets the fields `OF_MOCK`. The likelihood need not be honest, as the mock's error is a real
    one. But a MAP under other weights than the noise's is not the best guess: it is first scaled by what the
    mock shows it to lack.
    """
    posterior, data = inference.posterior, source(universe)
    search = inference.find_map(data, host, universe)
    true, own = universe.linear(posterior.mesh), posterior.linear(search.current.point)
    change = combine([(1.0, found), (-1.0, own)])
    if inference.settings.approximate or posterior.model.moves:
        change = product(change, _gain(posterior, true, own))
    draw, scene = (combine([(1.0, true), (1.0, change)]), _cost(search)), inference.scene
    if not scene.probes[0].window:
        return draw, {}
    best = with_linear_large_scales(own, data, scene.probes, inference.values, inference.fiducial)
    return draw, {name: scene.mesh.c2r(modes) for name, modes in zip(OF_MOCK, (true, best), strict=True)}


def _gain(posterior: Posterior, true: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The regression of a true field on its MAP at each k, drawn toward 1 where it is poorly measured."""
    mesh = posterior.mesh
    bins = Binning(mesh, np.arange(0, mesh.box.k_range[1], mesh.box.nyquist / _GAIN_BINS))
    used = bins.modes > 0
    of_true, cross, of_found = (
        bins.power(*pair)[used] for pair in ((true, true), (true, found), (found, found))
    )
    modes = bins.modes[used] * max(noise.observed_fraction for noise in posterior.noises)
    prior = np.maximum(of_true - cross**2 / np.maximum(of_found, 1e-300), 1e-6 * of_true) / (0.3**2 * modes)
    return radial(mesh, lambda k: np.interp(k, bins.k[used], (cross + prior) / (of_found + prior)))


def by_optimisation(
    inference: Inference, data: Sequence[np.ndarray], found: np.ndarray, universe: Universe, host: Host | None
) -> Draw:
    """Randomised optimisation: the MAP for data with noise added, under a prior that is centred on a draw."""
    posterior = inference.posterior
    tracers = zip(
        posterior.noises, data, posterior.expected(found), posterior.values.noise_amplitudes(), strict=True
    )
    noisier = [
        combine([(1.0, modes), (math.sqrt(amplitude), noise.scatter((*universe.seed, 1, i), expected))])
        for i, (noise, modes, expected, amplitude) in enumerate(tracers)
    ]
    centre = universe.linear(posterior.mesh)
    tilt = posterior.linear.pullback(posterior.with_prior(centre, posterior.origin()))
    search = inference.find_map(noisier, host, tilt=tilt)
    return posterior.linear(search.current.point), _cost(search)


def by_chain(
    posterior: Posterior,
    data: Sequence[np.ndarray],
    found: np.ndarray,
    universe: Universe,
    host: Host | None,
    steps: int,
) -> Draw:
    """The end of a chain of its own, which starts from the MAP and the prior's share of a draw."""
    mesh, best = posterior.mesh, posterior.linear.point(found)
    saved, tuning = host.resume() if host else None, int(_TUNING * steps)
    unknown = product(universe.linear(mesh), 1 / np.sqrt(1 + posterior.signal_to_noise))
    start = (
        saved.read("point", mesh) if saved else combine([(1.0, best), (1.0, posterior.linear.point(unknown))])
    )
    chain = Chain(
        Objective(posterior, data), start, Stiffness.root_at(posterior, best), (*universe.seed, 3), tuning
    )
    trace = saved.meta["trace"] if saved else []
    if saved:
        chain.restore(saved.meta, partial(saved.read, mesh=mesh))
    # Each bin's power, and its overlap with a fixed random field, stand for all that could be asked.
    probe = universe.linear(mesh)
    while chain.steps < steps:
        chain.step()
        if chain.steps > tuning:
            overlaps = posterior.whitened_sums(posterior.linear(chain.current.point), probe)
            trace.append([*chain.current.scores.tolist(), *overlaps.tolist()])
        if host:
            host.progress(
                f"step {chain.steps} of {steps}, χ² = {chain.current.chi2:.1f}", chain.steps / steps
            )
            if host.should_save():
                meta, fields = chain.state()
                host.save(Product(meta | {"trace": trace}, fields, mesh=mesh))
    effective = effective_samples(np.array(trace))
    cost = {"evaluations": steps, "converged": bool(np.isfinite(chain.current.chi2)), "step_size": chain.size}
    return posterior.linear(chain.current.point), cost | {
        "effective": float(np.median(effective)),
        "least_effective": float(effective.min()),
    }
