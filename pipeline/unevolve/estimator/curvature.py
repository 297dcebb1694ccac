"""Takes out of the statistics what the linear model misses far from its pivot.

A few mocks are made again, with their own phases and noise, at a first estimate θ₁. Their change Δx would be
H (θ₁ − θ_p) if the model were exact. So x − Δx + H (θ₁ − θ_p) obeys it wherever the truth is near θ₁.
"""

from collections.abc import Sequence

import numpy as np

from unevolve.config.parameters import describe
from unevolve.estimator.ensemble import Layout, statistics_of
from unevolve.estimator.fits import Pair


def curvature(layout: Layout, response: np.ndarray, pairs: Sequence[Pair]) -> np.ndarray | float:
    """Δx − H Δθ of the scores and the summaries."""
    if not pairs:
        return 0.0
    before, after = (each["values"] for each in pairs[0])
    # The data hardly change with σ8 while b σ8 and so on are held, so that is no step for the linear model.
    ratio = after["sigma8"] / before["sigma8"] if "sigma8" in before.keys() & after.keys() else 1.0
    bands = np.mean([np.divide(new["realised"], ratio**2) - old["realised"] for old, new in pairs], 0)
    fitted = [after[name] * ratio ** describe(name).order - before[name] for name in layout.fitted]
    change = np.mean([np.diff(statistics_of(pair), axis=0)[0] for pair in pairs], 0)
    return change - response @ np.concatenate([bands, np.zeros(len(layout.parameters)), fitted])
