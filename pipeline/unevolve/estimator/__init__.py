"""Private. From the named statistics of the data and of the mocks to estimates; plain numpy.

An `ensemble.Ensemble` has the mocks' mean, residuals and derivatives. `calibration_box` carries it to the
data's box, `multifidelity` corrects it, and `expansion` moves it to a new point. Either covariance in
`covariance/` makes a `linear.LinearModel` of it, which `linear.solve` fits: `bandpowers/` uses the pooled
one, and `cosmology/` the cross-validated one.
"""
