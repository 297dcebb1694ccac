"""Do the intervals of σ8 cover where the data hardly measure it?

    python benchmarks/validation/posterior_coverage.py RUN OUT [--truths 160]

RUN is a finished `--for cosmology` run of a box. Each truth is one universe of the size of its calibration
box, with a σ8 of its own from the whole range of the prior, and with the run's b σ8, b₂ σ8² and so on. The
run's covariance is scaled to that volume. The estimate is linear about the run's expansion point, which data
as weak as these would hardly move.
"""

import argparse
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from finished import kept
from stored_ensemble import StoredEnsemble, record_of
from unevolve.config.parameters import describe
from unevolve.estimator.cosmology.fit import fit_cosmology
from unevolve.estimator.ensemble import values_of
from unevolve.estimator.summary.posterior import with_posterior
from unevolve.mocks.universe import Stream, Universe
from unevolve.results.cosmology import Estimates, estimates_of

_EDGES = 0.2, 0.5, 1.2, 1.6, 2.0


def measure(run: StoredEnsemble, truths: np.ndarray) -> dict[str, Any]:
    """The statistics of each truth, less their mean at the expansion point."""
    inference, vector = run.small_inference(), run.ensemble.vector
    source, rows = inference.source(run.small_source), []
    for number, sigma8 in enumerate(truths):
        values = inference.values.amplified(sigma8, inference.settings.fit)
        power = inference.power.scaled((sigma8 / inference.values["sigma8"]) ** 2)
        rows.append(inference.without_fit(source(Universe((Stream.TRIAL, 36, number), power, values))))
    return {"steps": (values_of(vector, rows) - values_of(vector, run.small_mocks()).mean(0)).tolist()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--truths", type=int, default=160)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    run, limits = StoredEnsemble(options.run), describe("sigma8")
    truths = limits.low + (limits.high - limits.low) * (np.arange(options.truths) + 0.5) / options.truths
    steps = kept(options.out / f"steps-{options.truths}.json", partial(measure, run, truths))["steps"]

    whole, ratio = run.ensemble, run.settings.volume_ratio
    small = replace(whole, residuals=whole.residuals * np.sqrt(ratio), known=whole.known * ratio)
    fit = fit_cosmology(run.settings, small, record_of(run.ensemble, small.mean))
    place = list(fit.ensemble.point).index("sigma8")
    variance = fit.compressed.estimator.covariance[place : place + 1, place : place + 1]
    values = fit.compressed(small.mean + np.array(steps))[:, place]
    held = []
    for value, truth in zip(values, truths, strict=True):
        found = Estimates(
            names=["sigma8"], parameters=estimates_of(["sigma8"], [value], variance), covariance=variance
        )
        own = with_posterior(found, run.settings.cosmology).posterior.parameters["sigma8"]
        held.append([low <= truth <= high for low, high in (own.interval_68, own.interval_95)])

    error = np.sqrt(variance[0, 0])
    print(f"The error of σ8 is {error:.2f}, about σ8 = {whole.point['sigma8']:.2f}.\n")
    print("| true σ8 | truths | mean pull | pull rms | in the 68% interval | in the 95% interval |")
    print("|---" * 6 + "|")
    for low, high in [*pairwise(_EDGES), (_EDGES[0], _EDGES[-1])]:
        own_truths = (truths > low) & (truths < high)
        pulls, covered = ((values - truths) / error)[own_truths], np.mean(np.array(held)[own_truths], 0)
        print(
            f"| {low} to {high} | {len(pulls)} | {pulls.mean():+.2f} | {np.sqrt(np.mean(pulls**2)):.2f} "
            f"| {covered[0]:.0%} | {covered[1]:.0%} |"
        )


if __name__ == "__main__":
    main()
