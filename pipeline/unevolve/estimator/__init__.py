"""Private. From scores to bandpowers and parameters: response, covariance, windows, likelihoods.

`result.assemble` takes three steps on a `linear.LinearModel`: `moments.measure` builds it from mocks and
injections, `ladder.corrected` moves it to better mocks, and `linear.solve` fits it, with the priors and the
window that `solution.solution_of` chooses. `ensemble.Layout` names its statistics and its parameters.
"""
