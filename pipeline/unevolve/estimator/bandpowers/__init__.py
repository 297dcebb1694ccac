"""Bandpowers and parameters, by generalised least squares with a pooled covariance."""
